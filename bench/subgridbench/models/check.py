"""Does a model meet the contract? Each fault is one sentence that says how to fix it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from subgridbench.data.store import Data, Store, open_store
from subgridbench.errors import UserError, listing
from subgridbench.models.card import ModelCard, Override
from subgridbench.models.contract import BoundModel, bind, check_outputs, running
from subgridbench.models.device import own_generators, resolve_device
from subgridbench.models.loading.code import users_code
from subgridbench.models.loading.folder import ModelFolder, assemble, normalised
from subgridbench.models.loading.identity import companions_of
from subgridbench.models.loading.load import ModelSource, folder_of, load, with_weights
from subgridbench.models.reach import reach_warnings
from subgridbench.models.spec import Spec, spec_of
from subgridbench.models.state import next_state, state_shapes, zero_state
from subgridbench.tasks.step import Batch

_SAMPLES = 64
_DRAWS, _SIGNIFICANT = 24, 7.0  # in standard errors, which chance does not reach
_TOLERANCE = 1e-3  # of a target's training deviation; float32 kernels vary with batch size


def check(
    model: ModelSource,
    data: Data,
    *,
    track: str | None = None,
    size: str | None = None,
    device: str = "cpu",
) -> list[str]:
    """Test whether a model meets the contract, before you spend time on training or scoring it.

    An untrained folder is checked with fresh weights, as is a baseline with a `size` or without
    shipped weights. The val split is used, if there is one.

    Args:
        model: A model folder, trained or not, or anything that `load_model` takes.
        data: The name of a dataset, or the path or URL of a store.
        track: The set of inputs that the model sees. By default it is the one that the model was
            trained on, or else the dataset's first.
        size: The size of the architecture, such as "quick" or "paper". By default it is the first
            in model.yaml.
        device: Where the model runs, such as "cpu" or "cuda".

    Returns:
        One sentence for each fault. The list is empty if there are none.

    Raises:
        UserError: If the model or the dataset cannot be read.

    Examples:
        >>> for fault in sb.check("mlp", "aquaplanet-mini"):
        ...     print(fault)
    """
    store, target = open_store(data), resolve_device(device)
    model = model if size else with_weights(model, store, track)
    folder = folder_of(model)
    if folder is None or folder.is_trained:
        loaded = load(model)
    else:
        card, track = folder.card.resolve(store.task.name, size, Override()), store.track(track)
        try:
            loaded = load(fresh_model(folder, card, store, track, seed=0))
        except UserError as fault:
            return [str(fault)]
    with bind(loaded, store, track, target) as bound:
        batch = probe(store, bound.spec)
        try:
            faults = _non_finite(bound, batch) or dependence(bound, batch)
            return faults or reach_warnings(bound, batch)
        except UserError as fault:
            return [str(fault)]


def probe(store: Store, spec: Spec, chunks: int = 32) -> Batch:
    split = store.split("val" if "val" in store.metadata.splits else "test")
    names = [*spec.inputs, *spec.targets]
    return split.even_sample(_SAMPLES, names, store.stencil(spec.track), chunks)


def fresh_model(
    folder: ModelFolder, card: ModelCard, store: Store, track: str, seed: int
) -> nn.Module:
    """An untrained model whose network is known to return the right names and shapes."""
    spec = spec_of(store, track)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        model = assemble(folder.code, card, spec).eval()
        core, batch = normalised(model), probe(store, spec, chunks=1)
        state = state_shapes(core.state, spec)
        with running(model), torch.no_grad(), users_code("The model's forward pass"):
            inputs = core.normalise(batch.inputs(list(spec.inputs)))
            outputs = core.network(inputs | zero_state(state, len(batch)))
    check_outputs(outputs, spec.targets, len(batch), card.members)
    next_state(outputs, state, len(batch))
    if not companions_of(model)[0].is_baseline:
        _check_rebuilds(model, folder, card, batch, seed + 1)
    return model


def _check_rebuilds(
    model: nn.Module, folder: ModelFolder, card: ModelCard, batch: Batch, seed: int
) -> None:
    """Refuse random values that are not saved with the weights, as loading would draw others."""
    spec = normalised(model).spec

    def run(module: nn.Module) -> dict[str, Tensor]:
        torch.manual_seed(0)
        with running(module):
            return _outputs(replace(bound, module=module), batch)

    bound = BoundModel(model, spec, torch.device("cpu"), card.members)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        again = assemble(folder.code, card, spec)
        run(again)  # lazy layers take their shapes
        with users_code("Loading the weights into a second copy of the network"):
            again.load_state_dict(model.state_dict())
        first = run(model)
        if not differing(bound, first, run(model)) and differing(bound, first, run(again)):
            raise UserError(
                f"Two networks from build() of {folder.code} give different outputs with the same "
                "weights, so the trained model could not be loaded again. Keep each random "
                "constant in a buffer, with self.register_buffer(name, tensor)."
            )


@torch.no_grad()
def _outputs(model: BoundModel, batch: Batch) -> dict[str, Tensor]:
    """One pass. A model with state takes a step first, so that a fault in its state shows."""
    names = list(model.spec.inputs)
    state = model.step(batch.inputs(names), None)[1] if model.state else None
    return model.step(batch.inputs(names), state)[0]


def _non_finite(model: BoundModel, batch: Batch) -> list[str]:
    counts = {name: int((~v.isfinite()).sum()) for name, v in _outputs(model, batch).items()}
    if not any(counts.values()):
        return []
    where = listing(f"{name} ({count} values)" for name, count in counts.items() if count)
    return [
        f"The model returns non-finite output (NaN or infinity) for {len(batch)} real columns in "
        f"{where}. Look for a division by a standard deviation of zero, or the log of a zero."
    ]


def differing(
    model: BoundModel, one: Mapping[str, Tensor], other: Mapping[str, Tensor]
) -> list[str]:
    """The targets whose values differ by more than rounding."""
    return [name for name in one if (_excess(model, name, one[name], other[name]) > 1).any()]


def _excess(model: BoundModel, name: str, one: Tensor, other: Tensor, noise: Any = 0.0) -> Tensor:
    """The difference, in units of what rounding and `noise` may explain."""
    slack = 1 if model.device.type == "cpu" else 10  # kernels vary with the batch size
    spread = model.spec.statistics[name].spread(model.spec.grid)
    allowed = slack * (_TOLERANCE * spread + 1e-4 * other.abs()) + noise
    same = (one == other) | (one.isnan() & other.isnan())
    return torch.where(same, 0.0, ((one - other).abs() / allowed).nan_to_num(torch.inf))


def is_random(model: BoundModel, batch: Batch) -> bool:
    """Whether it draws random numbers."""
    with torch.random.fork_rng(devices=[]):
        before = torch.get_rng_state()
        _outputs(model, batch)
        return not torch.equal(before, torch.get_rng_state())


def dependence(model: BoundModel, batch: Batch) -> list[str]:
    """Faults that make a score depend on the order or the batching of the samples."""

    def run(rows: Tensor, count: int, seed: int = 0) -> dict[str, Tensor]:
        """The outputs for the first `count` of `rows`."""
        torch.manual_seed(seed)
        outputs, axis = _outputs(model, batch.rows(rows)), 1 if model.members else 0
        return {name: v.narrow(axis, 0, count).to("cpu", copy=True) for name, v in outputs.items()}

    def changed(rows: Tensor, count: int) -> list[str]:
        """The targets of the first `count` columns that change when the batch is `rows`."""
        found, drawn = run(rows, count), model.noise.position()
        axis = 1 if model.members else 0
        names = differing(model, {n: v.narrow(axis, 0, count) for n, v in first.items()}, found)
        if not names or drawn == position:
            return names
        # The columns got other random numbers, so only their mean outputs can be compared.
        sides = [[run(r, count, seed) for seed in range(_DRAWS)] for r in (everyone, rows)]
        shifted = []
        for name in names:
            one, other = (torch.stack([draw[name].double() for draw in side]) for side in sides)
            error = ((one.var(0) + other.var(0)) / _DRAWS).sqrt()
            excess = _excess(model, name, one.mean(0), other.mean(0), _SIGNIFICANT * error)
            shifted += [name] * bool(excess.square().mean() > 1)
        return shifted

    everyone, half = torch.arange(len(batch)), max(1, len(batch) // 2)
    with own_generators(model.device):
        first, position = run(everyone, len(batch)), model.noise.position()
        run(everyone.flip(0), len(batch))
        if names := differing(model, first, run(everyone, len(batch))):
            return [
                f"The model depends on earlier calls: the same inputs gave other values of "
                f"{listing(names)} the second time. Declare any memory as `state`. Draw random "
                "numbers from torch's or NumPy's global generator, or from one that is an "
                "attribute of the model. An ONNX file cannot, so score a random model from its "
                "folder, or as .pt or .pt2."
            ]
        # The same columns beside other ones, and then one of them alone.
        names = changed(everyone.clamp(max=half - 1), half)
        if not model.members:
            names = names or changed(everyone[:1], 1)
    if names:
        return [
            f"The model depends on the batch: a column's {listing(names)} changed with the other "
            "columns beside it. Do not reduce, normalise or attend over the first axis."
        ]
    return []
