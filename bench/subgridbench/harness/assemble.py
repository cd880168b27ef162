"""From the sections that were computed to a checked result."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime

from subgridbench import __version__
from subgridbench.data.store import Store
from subgridbench.provenance import commit
from subgridbench.report.result import Result
from subgridbench.results.ranked import unranked_reasons
from subgridbench.results.sections import DatasetSection, ModelSection, Offline, Skill, Speed
from subgridbench.results.stability import Stability
from subgridbench.scoring.persistence import over_persistence
from subgridbench.scoring.references import minus_forcing


def assemble(
    model: ModelSection,
    store: Store,
    track: str | None,
    split: str,
    offline: Offline | None,
    reasons: Mapping[str, str],
    warnings: Sequence[str],
    *,
    stability: Stability | None = None,
    speed: Speed | None = None,
) -> Result:
    """`reasons` says why each section that was not computed is absent."""
    metadata, reasons = store.metadata, dict(reasons)
    if offline is None:
        offline = Offline(skill=Skill(reason=reasons["variables"]))
    elif not offline.climsim:
        reasons["climsim"] = "the official table needs ClimSim's targets on fixed columns"
    result = Result(
        harness_version=__version__,
        harness_commit=commit(),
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
        ranked=True,
        warnings=[*metadata.warnings, *warnings],
        over_persistence=over_persistence(store, split, track, offline),
        minus_forcing=minus_forcing(store, split) if offline.variables else None,
        stability=stability,
        speed=speed,
        reasons=reasons,
        **dict(offline),
    )
    result.unranked_reasons = unranked_reasons(result)
    result.ranked = not result.unranked_reasons
    return result
