"""Does a model meet the contract? Each fault is one sentence that says how to fix it."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from subgridbench.data.store import Data, Store, open_store
from subgridbench.errors import UserError, listing
from subgridbench.models.card import ModelCard, Override
from subgridbench.models.constraints import Constrained
from subgridbench.models.contract import BoundModel, bind, check_outputs, running
from subgridbench.models.device import own_generators, resolve_device, usual_settings
from subgridbench.models.independence import Call, among_copies, differing
from subgridbench.models.loading.code import users_code
from subgridbench.models.loading.folder import ModelFolder, assemble, normalised
from subgridbench.models.loading.identity import companions_of
from subgridbench.models.loading.load import ModelSource, folder_of, load, with_weights
from subgridbench.models.mode import mode_warnings
from subgridbench.models.reach import reach_warnings
from subgridbench.models.spec import Spec, spec_of
from subgridbench.models.state import next_state, state_shapes, zero_state
from subgridbench.tasks.step import Batch

_SAMPLES = 64


@usual_settings()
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
            if faults := _non_finite(bound, batch):
                return faults
            faults, draws = dependence(bound, batch), is_random(bound, batch)
            causes = mode_warnings(bound, batch, is_random=draws, has_faults=bool(faults))
            return causes or faults or reach_warnings(bound, batch)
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
        if isinstance(model, Constrained):
            model.fit(store)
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


def is_random(model: BoundModel, batch: Batch) -> bool:
    """Whether it draws random numbers."""
    with torch.random.fork_rng(devices=[]):
        before = torch.get_rng_state()
        _outputs(model, batch)
        return not torch.equal(before, torch.get_rng_state())


def dependence(model: BoundModel, batch: Batch) -> list[str]:
    """Faults that make a score depend on the order or the batching of the samples."""
    everyone, alone = torch.arange(len(batch)), not (model.members and is_random(model, batch))
    with own_generators(model.device):
        torch.manual_seed(0)
        call = Call.made(model, lambda rows: _outputs(model, batch.rows(rows)), len(batch))
        _outputs(model, batch.rows(everyone.flip(0)))
        # Each half is scattered, so that a column's neighbours change on both sides.
        halves = torch.randperm(len(batch), generator=torch.Generator().manual_seed(0)).chunk(2)
        trials = [among_copies(len(batch), half) for half in halves]
        return call.faults(trials + [(everyone[-1:], everyone[:1])] * alone)
