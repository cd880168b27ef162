"""Does a model meet the contract? Each fault is one sentence with its mend."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from subgridbench.data.store import Data, Store, open_store
from subgridbench.errors import UserError, listing
from subgridbench.models.card import ModelCard, Override
from subgridbench.models.code import users_code
from subgridbench.models.contract import BoundModel, bind, check_outputs
from subgridbench.models.device import resolve_device
from subgridbench.models.folder import ModelFolder, assemble, normalised
from subgridbench.models.load import ModelSource, folder_of, load, with_weights
from subgridbench.models.spec import Spec, spec_of
from subgridbench.models.state import next_state, state_shapes, zero_state
from subgridbench.tasks.step import Batch

_SAMPLES = 64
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
            return _non_finite(bound, batch) or dependence(bound, batch)
        except UserError as fault:
            return [str(fault)]


def probe(store: Store, spec: Spec) -> Batch:
    split = store.split("val" if "val" in store.metadata.splits else "test")
    return split.even_sample(_SAMPLES, [*spec.inputs, *spec.targets], store.stencil(spec.track))


def fresh_model(
    folder: ModelFolder, card: ModelCard, store: Store, track: str, seed: int
) -> nn.Module:
    """An untrained model whose network is known to return the right names and shapes."""
    spec = spec_of(store, track)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        model = assemble(folder.code, card, spec).eval()
        core, batch = normalised(model), probe(store, spec)
        state = state_shapes(core.state, spec)
        with torch.no_grad(), users_code("The model's forward pass"):
            inputs = core.normalise(batch.inputs(list(spec.inputs)))
            outputs = core.network(inputs | zero_state(state, len(batch)))
    check_outputs(outputs, spec.targets, len(batch), card.members)
    next_state(outputs, state, len(batch))
    return model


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
        f"{where}. Look for a division by a level's zero deviation, or the log of a zero."
    ]


def dependence(model: BoundModel, batch: Batch) -> list[str]:
    """Faults that make a score depend on the order or the batching of the samples."""

    def run(rows: Tensor) -> dict[str, Tensor]:
        torch.manual_seed(0)
        outputs = _outputs(model, batch.rows(rows))
        return {
            name: values.to("cpu", copy=True).movedim(0, -1)
            if model.members
            else values.cpu().clone()
            for name, values in outputs.items()
        }

    def differing(one: Mapping[str, Tensor], other: Mapping[str, Tensor], count: int) -> list[str]:
        return [
            name
            for name in one
            if not torch.allclose(
                one[name][:count],
                other[name][:count],
                rtol=1e-4 * slack,
                atol=_TOLERANCE * slack * model.spec.statistics[name].spread(model.spec.grid),
                equal_nan=True,
            )
        ]

    slack = 10 if model.device.type == "cuda" else 1  # kernels vary with the batch size
    everyone, half = torch.arange(len(batch)), max(1, len(batch) // 2)
    with torch.random.fork_rng(devices=[model.device] if model.device.type == "cuda" else []):
        first = run(everyone)
        run(everyone.flip(0))
        if names := differing(first, run(everyone), len(batch)):
            return [
                f"The model depends on earlier calls: the same inputs gave other values of "
                f"{listing(names)} the second time. Declare any memory as `state`, and draw any "
                "random numbers from torch's own generator. An ONNX file cannot, so score a random "
                "model from its folder, or as .pt or .pt2."
            ]
        # The same rows beside other columns, and then alone. An ensemble's random draws may
        # depend on the batch's size, so it is spared the second test.
        names = differing(first, run(everyone.clamp(max=half - 1)), half)
        if not model.members:
            names = names or differing(first, run(everyone[:1]), 1)
    if names:
        return [
            f"The model depends on the batch: a column's {listing(names)} changed with the other "
            "columns beside it. Do not reduce, normalise or attend over the first axis."
        ]
    return []
