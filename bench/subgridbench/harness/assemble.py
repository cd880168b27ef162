"""From the sections that were computed to a checked result."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

from subgridbench import __version__
from subgridbench.data.store import Store
from subgridbench.results.result import Result
from subgridbench.results.sections import DatasetSection, ModelSection


def assemble(
    model: ModelSection,
    store: Store,
    track: str | None,
    split: str,
    sections: dict[str, Any],
    reasons: dict[str, str],
    warnings: Sequence[str],
) -> Result:
    """`reasons` says why each section that was not computed is absent."""
    metadata = store.metadata
    skill = sections.get("skill") or {"reason": reasons["variables"]}
    unranked = [f"the skill is undefined: {skill['reason']}"] if "value" not in skill else []
    if model.faults:
        unranked.append("the model depends on its batch or on earlier calls")
    if model.kind == "predictions":
        unranked.append("predictions alone do not show which inputs were used")
    if split != "test":
        unranked.append(f"the split is {split}, not test")
    if "variables" in sections and not sections.get("climsim"):
        reasons = reasons | {
            "climsim": "the official table needs ClimSim's targets on fixed columns"
        }
    return Result(
        harness_version=__version__,
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        model=model,
        dataset=DatasetSection(
            name=metadata.name,
            task=metadata.task,
            fingerprint=metadata.fingerprint,
            track=track,
            split=split,
            samples=store.split(split).samples,
            simulated=metadata.simulated,
            levels=(store.grid.nominal_pressure / 100).tolist(),
        ),
        ranked=not unranked,
        unranked_reasons=unranked,
        warnings=[*metadata.warnings, *warnings],
        reasons=reasons,
        **sections | {"skill": skill},
    )
