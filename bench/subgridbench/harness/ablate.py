"""`ablate`: retrain a model on parts of its inputs, and pair the scores."""

import hashlib
import os
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from subgridbench import __version__
from subgridbench.data.store import Data, Store, open_store
from subgridbench.documents import to_yaml
from subgridbench.errors import UserError, listing
from subgridbench.explain.ablation import Ablation, Gain, Step
from subgridbench.explain.ablation_designs import Groups, Pair, Variant, input_groups, plan
from subgridbench.explain.ablation_networks import restricted_code
from subgridbench.harness.evaluate import evaluate
from subgridbench.locations import cache
from subgridbench.models.card import CARD_FILE, CODE_FILE, WEIGHTS_FILE, ModelCard, Override
from subgridbench.models.check import fresh_model
from subgridbench.models.constraints import applicable
from subgridbench.models.device import resolve_device, usual_settings
from subgridbench.models.loading.code import Companions
from subgridbench.models.loading.folder import ModelFolder
from subgridbench.models.loading.identity import companions_of
from subgridbench.models.loading.load import folder_of
from subgridbench.models.spec import spec_of
from subgridbench.progress import notice
from subgridbench.report.result import Result
from subgridbench.scoring.bootstrap import Array
from subgridbench.scoring.skill import r2_and_draws, skill_of
from subgridbench.training.train import train

_ONE_SEED = (
    "With one seed, the intervals leave out the randomness of training, which alone can give a "
    "small gain or loss. Give --seeds 3 or more to include it."
)


@usual_settings()
def ablate(
    model: str | os.PathLike[str],
    data: Data,
    *,
    design: str | Sequence[str] = ("cumulative", "alone"),
    groups: Groups | None = None,
    track: str | None = None,
    split: str = "val",
    seeds: int = 1,
    size: str | None = None,
    device: str = "cpu",
    runs: str | os.PathLike[str] | None = None,
    options: Mapping[str, Any] | None = None,
    **training: Any,
) -> Ablation:
    """Find out which inputs matter, by training a model again on groups of them.

    Args:
        model: A baseline's name, or a folder with model.yaml and model.py.
        data: The name of a dataset, or the path or URL of a store.
        design: Which of "cumulative", "alone", "leave-one-out" and "vertical" to run.
        groups: Lists of inputs by name, the base first, in place of the task's groups.
        track: The set of inputs that the groups are taken from.
        split: The split to score.
        seeds: How many times to train each variant. The intervals then cover the seeds too.
        size: The size of the architecture, such as "quick" or "paper". By default it is the first
            in model.yaml.
        device: Where the model runs, such as "cpu" or "cuda".
        runs: The folder that keeps the models and results, so that the same call resumes. By
            default it is in the cache.
        options: Replacements for the `options` in model.yaml, which go to the architecture.
        **training: Replacements for the `training` settings in model.yaml, such as `epochs=5`.

    Returns:
        The gain in skill and in each R² from each group, with its paired interval.

    Raises:
        UserError: If the model cannot be trained, or a design, group or input is unknown.

    Examples:
        >>> ablation = sb.ablate("linear", "aquaplanet-mini", design="cumulative")
        >>> print(ablation.to_pandas())
    """
    store, folder = open_store(data), folder_of(model)
    if folder is None:
        raise UserError(
            "An ablation retrains its model. Give a baseline, or a folder with model.yaml and "
            "model.py."
        )
    if seeds < 1:
        raise UserError(f"The number of seeds is {seeds}. Give 1 or more.")
    for name in ("train", "val", split):
        store.split(name)
    before = folder.card.trained
    track = store.track(
        track or (before.track if before and before.task == store.task.name else None)
    )
    designs = [part.strip() for part in design.split(",")] if isinstance(design, str) else design
    chosen = input_groups(store, track, groups)
    pairs = plan(store, track, chosen, designs)
    last = Override(options=dict(options or {}), training=training)
    card = folder.card.resolve(store.task.name, size, last)
    if "vertical" in designs and card.training.method == "ridge":
        raise UserError(
            f"{card.name} is solved as one linear map, and the design 'vertical' needs a network "
            "for each level. Give a model that trains by gradient, such as mlp."
        )
    fresh = fresh_model(folder, card, store, track, 0)  # a fault is reported in the user's file
    warnings = [] if seeds > 1 else [_ONE_SEED]
    if dropped := applicable(spec_of(store, track), card.constraints):
        warnings.append(
            f"Every model here lacks the constraints {listing(dropped)}, since a constraint can "
            "read inputs that were removed."
        )
    trainer = _Trainer(
        folder,
        companions_of(fresh)[0],
        card.model_copy(update={"constraints": []}),
        store,
        track,
        split,
        str(resolve_device(device)),
        cache() / "ablations" if runs is None else Path(runs).expanduser().absolute(),
    )
    files = trainer.run_all(pairs, seeds)
    steps = [_step(pair, files) for pair in pairs]
    results = (Result.load(path) for paths in files.values() for path in paths)
    seen = [(r.bootstrap.blocks, r.warnings) for r in results if r.bootstrap]
    return Ablation(
        harness_version=__version__,
        model=card.name,
        dataset=store.metadata.name,
        fingerprint=store.metadata.fingerprint,
        simulated=store.metadata.simulated,
        track=track,
        split=split,
        blocks=seen[0][0],
        seeds=seeds,
        size=folder.card.size(size) or (before.size if before else None),
        training=card.training,
        groups=chosen,
        steps=steps,
        warnings=list(dict.fromkeys([*warnings, *(text for _, own in seen for text in own)])),
    )


def paired_gains(
    models: Sequence[Result], references: Sequence[Result]
) -> tuple[Gain, dict[str, Gain]]:
    """The gain in skill and in each variable's R2, from each seed's results on one split."""
    sides = [[_r2(result) for result in side] for side in (models, references)]
    groups = models[0].skill.groups
    skill = Gain.of(*([skill_of(groups, r2) for r2 in side] for side in sides))
    return skill, {n: Gain.of(*([r2[n] for r2 in side] for side in sides)) for n in sides[0][0]}


def _r2(result: Result) -> dict[str, Array]:
    if result.skill.value is None or result.bootstrap is None:
        raise UserError(
            f"A model ({result.model.description}) has no skill: {result.skill.reason}. "
            "Fix the model, or choose another split."
        )
    return {
        name: r2_and_draws(sums.error, sums.variance)
        for name, sums in result.bootstrap.sums.items()
        if name not in result.skill.left_out
    }


def _step(pair: Pair, files: Mapping[Variant, list[Path]]) -> Step:
    sides = {"model": files[pair.model], "reference": files[pair.reference]}
    skill, variables = paired_gains(*(list(map(Result.load, side)) for side in sides.values()))
    return Step(
        **vars(pair),
        skill=skill,
        variables=variables,
        results={side: list(map(str, paths)) for side, paths in sides.items()},
    )


@dataclass(frozen=True)
class _Trainer:
    """Trains and scores variants of one recipe, each in a folder named by all that decides it."""

    source: ModelFolder
    companions: Companions
    card: ModelCard
    store: Store
    track: str
    split: str
    device: str
    home: Path

    def run_all(self, pairs: Sequence[Pair], seeds: int) -> dict[Variant, list[Path]]:
        """The result file of each variant and seed."""
        files: dict[Variant, list[Path]] = {v: [] for p in pairs for v in (p.reference, p.model)}
        code = self.source.code.read_bytes()  # once, as the file may be edited during a long run
        for count, (seed, variant) in enumerate(product(range(seeds), files), start=1):
            label = f"Model {count} of {seeds * len(files)}, seed {seed}"
            files[variant].append(self._run(restricted_code(code, variant), variant, seed, label))
        return files

    def _run(self, code: bytes, variant: Variant, seed: int, label: str) -> Path:
        seen = f"{variant.mapping} on {listing(variant.inputs, 20) or 'no input'}"
        card = self.card.model_copy(
            update={"name": f"{self.card.name}-ablated", "description": seen}
        )
        identity = __version__, self.store.metadata.fingerprint, self.track, seed, self.device
        settings = card.model_dump_json(exclude_defaults=True) + "".join(
            self.companions.digests.values()
        )
        key = hashlib.sha256(f"{identity}{settings}".encode() + code).hexdigest()
        folder = self.home / key[:16]
        result = folder.with_suffix(f".{self.split}.json")
        notice(f"{label}: {seen}{' (done before)' if result.exists() else ''}")
        if result.exists():
            return result
        if not (folder / WEIGHTS_FILE).exists():
            with tempfile.TemporaryDirectory() as recipe:
                self.companions.write(Path(recipe))
                Path(recipe, CODE_FILE).write_bytes(code)
                Path(recipe, CARD_FILE).write_text(to_yaml(card), encoding="utf-8")
                train(
                    recipe, self.store, out=folder, track=self.track, seed=seed, device=self.device
                )
        scored = evaluate(folder, self.store, split=self.split, only="offline", device=self.device)
        scored.save(result)
        return result
