"""`evaluate`: one model through every test that the dataset allows."""

import functools
from collections.abc import Collection

import torch

from subgridbench import cluster
from subgridbench.data.store import Data, open_store
from subgridbench.errors import unknown
from subgridbench.harness.assemble import assemble
from subgridbench.harness.ensembles import DEPENDENT, members_kind, noise_warnings
from subgridbench.harness.host_columns import host_record
from subgridbench.harness.levels import for_model
from subgridbench.harness.predict import score_model
from subgridbench.harness.warm import warm_skill, warm_twin
from subgridbench.models.check import dependence, is_random, probe
from subgridbench.models.contract import BATCH_SIZE, bind
from subgridbench.models.device import resolve_device, usual_settings
from subgridbench.models.loading.identity import hash_warnings
from subgridbench.models.loading.load import LoadedModel, ModelSource, load_for
from subgridbench.models.loading.recipe import recipe_hash
from subgridbench.models.loading.seeds import seed_folders
from subgridbench.models.mode import mode_warnings
from subgridbench.models.predictor import cold_starts, cold_warnings
from subgridbench.models.reach import is_own_architecture, reach_warnings
from subgridbench.models.screen import size_warnings
from subgridbench.report.result import Result
from subgridbench.results.sections import ModelSection
from subgridbench.scoring.combine import combined
from subgridbench.scoring.offline import Scorer
from subgridbench.speed.accelerate import Choice
from subgridbench.speed.throughput import throughput
from subgridbench.speed.timer import disturbed_warning
from subgridbench.stability.assess import assess, stability_warnings

PARTS = ("offline", "stability", "speed")
_PROBED_CHUNKS = 4  # each is read whole, for a few of its samples


@usual_settings()
def evaluate(
    model: ModelSource,
    data: Data,
    *,
    track: str | None = None,
    split: str = "test",
    only: str | Collection[str] = PARTS,
    device: str = "cpu",
    batch_size: int = BATCH_SIZE,
    partial: bool = False,
    scheduler: str | None = None,
    backend: str = "eager",
    precision: str = "fp32",
    host_columns: bool = False,
) -> Result:
    """Score a finished model on its offline error, its stability in single columns and its speed.

    Args:
        model: A finished model, or anything that `load_model` takes. A baseline's name stands for
            its shipped weights. A set of seeds from `train` gets one result, of their mean scores.
        data: The name of a dataset, or the path or URL of a store.
        track: The set of inputs that the model sees. By default it is the one that the model was
            trained on, or else the dataset's first.
        split: The split to score. Use "val" while you tune, and "test" only at the end.
        only: Which of "offline", "stability" and "speed" to compute. The first two together, on
            climsim-mini's test split, also give the skill in a warmer climate.
        device: Where the model runs, such as "cpu" or "cuda".
        batch_size: The most columns that the model gets in one call.
        partial: Score a model that lacks some targets on the others. It then has no skill.
        scheduler: The address of a dask scheduler, whose workers then compute the offline scores.
        backend: A faster way to run the model for the offline scores, from those that
            `measure_speed` tries. It must keep the model's skill, and the result is not ranked.
        precision: The number format for the offline scores, under the same conditions.
        host_columns: On climsim-mini, run the forced rollout on 256 columns and not 16, as the
            leaderboard does. The host model makes them once, which needs the `simulate` extra.

    Returns:
        The scores. A section that was not computed is None, and `reasons` says why.

    Raises:
        UserError: If the model or the dataset cannot be read, or they do not fit each other.

    Examples:
        >>> result = sb.evaluate("mlp", "aquaplanet-mini", only="offline")
        >>> print(result.skill.value)
        >>> result.save("mlp.json")
    """
    parts = [part.strip() for part in only.split(",")] if isinstance(only, str) else list(only)
    for part in set(parts or [""]) - set(PARTS):
        raise unknown("part of an evaluation", part, PARTS)
    store, target = open_store(data), resolve_device(device)
    store.split(split)
    if folders := seed_folders(model):
        untimed = [part for part in parts if part != "speed"] or parts
        one = functools.partial(
            evaluate, data=store, track=track, split=split, device=device, batch_size=batch_size,
            partial=partial, scheduler=scheduler, backend=backend, precision=precision,
            host_columns=host_columns,
        )  # fmt: skip
        return combined([one(f, only=untimed if n else parts) for n, f in enumerate(folders)])
    choice = Choice.of(backend, precision)
    model = load_for(model, store, track)
    store, described = for_model(store, model), _describe(model)
    offline = stability = speed = warm = None
    absent = {"variables" if part == "offline" else part for part in PARTS if part not in parts}
    reasons = dict.fromkeys(sorted(absent), "not asked for")
    with cluster.connect(scheduler), bind(model, store, track, target, batch_size) as bound:
        track, sample = bound.spec.track, probe(store, bound.spec, _PROBED_CHUNKS)
        bound = bound.narrowed(sample) if partial else bound
        described.state = bound.state or None
        described.faults = dependence(bound, sample)
        draws = is_random(bound, sample)
        described.noise_batch_size = batch_size if draws else None
        warnings = [*bound.warnings, *described.faults, *hash_warnings(model.identity)]
        warnings += mode_warnings(bound, sample, is_random=draws, has_faults=bool(described.faults))
        warnings += reach_warnings(bound, sample) if is_own_architecture(model.module) else []
        warnings += size_warnings(bound.predict(sample), sample.fields, store)
        record = host_record(store, track, split) if host_columns and "stability" in parts else None
        if "offline" in parts:
            rule = members_kind(bound, sample)
            scorer = Scorer(store, split, list(bound.spec.targets), bound.members, rule=rule)
            offline, faults = score_model(scorer, bound, model, choice)
            described.variant = choice.label
            if not described.faults:
                described.faults, warnings = faults, warnings + faults
            torch.manual_seed(0)  # what follows is the same, wherever the scoring ran
            warnings += [*scorer.warnings(), *cold_warnings(bound, scorer.split)]
            warnings += [DEPENDENT] if rule == "dependent" else []
            if described.noise_batch_size:
                warnings += noise_warnings(bound, store, split, offline)
            if bound.state:
                described.cold_share = float(cold_starts(scorer.split).mean())
        if "stability" in parts:
            if set(bound.spec.targets) != set(store.targets):
                reasons["stability"] = "a rollout needs every target"
            elif not store.step(track).prognostics:
                reasons["stability"] = "no target of this dataset changes one of its inputs"
            else:
                stability = assess(bound, store, split, record)
                warnings += stability_warnings(stability)
        if offline and stability and split == "test" and (twin := warm_twin(store)):
            warm = warm_skill(twin, bound, model, rule)
        if "speed" in parts:
            speed = throughput(bound, store, split)
            warnings += [disturbed_warning(speed.disturbed)] if speed.disturbed else []
    result = assemble(
        described, store, track, split, offline, reasons, warnings, stability=stability, speed=speed
    )
    result.warm = warm
    return result


def _describe(model: LoadedModel) -> ModelSection:
    card = model.card
    return ModelSection(
        name=card.name,
        sha256=model.sha256,
        recipe_sha256=recipe_hash(model.module),
        parameters=model.parameters,
        description=card.description,
        members=card.members,
        constraints=model.constraints,
        trained=card.trained,
        not_hashed=list(model.identity.not_hashed),
    )
