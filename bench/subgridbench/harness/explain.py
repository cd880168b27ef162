"""`explain`: which inputs a model's outputs follow from."""

from collections.abc import Collection
from dataclasses import replace

import torch
import xarray as xr

from subgridbench import __version__
from subgridbench.data.store import Data, Store, open_store
from subgridbench.errors import UserError, listing, unknown
from subgridbench.explain.cases import draw_cases
from subgridbench.explain.relevance import relevance_maps
from subgridbench.explain.shap import BACKGROUND, shap_maps
from subgridbench.explain.subject import Subject
from subgridbench.extras import optional
from subgridbench.models.check import dependence, probe
from subgridbench.models.contract import BoundModel, bind
from subgridbench.models.device import resolve_device, usual_settings
from subgridbench.models.loading.load import ModelSource, load_for
from subgridbench.progress import notice
from subgridbench.report.attribution_plots import attribution_figure
from subgridbench.report.maps import Target, check_map_targets, write_maps

FORMAT_VERSION = 1
_SAMPLES = {"shap": 128, "relevance": 256}


@usual_settings()
def explain_model(
    model: ModelSource,
    data: Data,
    *,
    method: str | None = None,
    track: str | None = None,
    split: str = "test",
    targets: str | Collection[str] | None = None,
    regimes: str | None = None,
    samples: int | None = None,
    orders: int = 8,
    seed: int = 0,
    device: str = "cpu",
    out: Target = None,
    plot: Target = None,
) -> xr.Dataset:
    """Attribute a finished model's outputs to its inputs, over all samples and by regime.

    This needs the `explain` extra.

    Args:
        model: A finished model, or anything that `load_model` takes. A baseline's name stands for
            its shipped weights.
        data: The name of a dataset, or the path or URL of a store.
        method: "shap" gives maps of input level by output level. "relevance" gives the share of
            each of the 3x3 columns, and is the default on a track with neighbours.
        track: The set of inputs that the model sees. By default it is the one that the model was
            trained on, or else the dataset's first.
        split: The split that the samples are drawn from.
        targets: The outputs to explain. By default they are all explained.
        regimes: The family of regimes to sort the samples by. By default it is the dataset's first.
        samples: How many samples to explain. The default depends on the method.
        orders: The number of random orders of the inputs behind each sample's Shapley values.
        seed: Decides which samples and orders are drawn.
        device: Where the model runs, such as "cpu" or "cuda".
        out: A netCDF file to write the maps to.
        plot: An image file to draw the maps in.

    Returns:
        The attributions, as labelled arrays.

    Raises:
        UserError: If a setting is unknown, or the method cannot be used on this model or track.

    Examples:
        >>> maps = sb.explain_model("linear", "aquaplanet-mini", samples=16, plot="shap.png")
    """
    _check_settings(method, samples, orders, seed)
    check_map_targets(out, plot)
    optional("captum.attr", "explain")
    store, place = open_store(data), resolve_device(device)
    store.split(split)
    model = load_for(model, store, track)
    with bind(model, store, track, place) as bound:
        bound = _narrowed(bound, targets)
        spec, method = bound.spec, _method(method, store, bound.spec.track)
        warnings = [*bound.warnings, *dependence(bound, probe(store, spec))]
        if bound.state:
            warnings.append("The model's state is zero here, so this explains its first time step.")
        cases = draw_cases(store, split, spec, regimes, samples or _SAMPLES[method], seed)
        subject = Subject(bound, seed)
        torch.manual_seed(seed)
        if method == "shap":
            source = "train" if "train" in store.metadata.splits else split
            batch = store.split(source).even_sample(
                BACKGROUND, spec.inputs, store.stencil(spec.track)
            )
            background = spec.flatten(batch.inputs(list(spec.inputs))).float()
            maps = shap_maps(subject, cases, background, orders).assign_attrs(background=source)
        else:
            maps = relevance_maps(subject, cases, orders)

    warnings += _incomplete(maps.residual.assign_coords(target=list(spec.targets)))
    variables = store.task.variables
    maps = maps.assign_coords(
        regime=cases.groups,
        target=list(spec.targets),
        input=list(spec.inputs),
        samples=("regime", cases.counts.numpy(), {"units": "1"}),
        deviation=(
            "target",
            list(subject.deviations.values()),
            {"long_name": "training standard deviation of the target, in target_units"},
        ),
        target_units=("target", [variables[name].units for name in spec.targets]),
    ).assign_attrs(
        format_version=FORMAT_VERSION,
        harness_version=__version__,
        title=f"{model.card.name} on {store.label}, track {spec.track}, {split} split",
        method=method,
        model=model.card.name,
        model_sha256=model.sha256,
        dataset=store.metadata.name,
        fingerprint=store.metadata.fingerprint,
        simulated=int(store.metadata.simulated),
        track=spec.track,
        split=split,
        regimes=cases.family or "",
        seed=seed,
        warnings="\n".join(warnings),
    )
    for warning in warnings:
        notice(f"Warning: {warning}")
    write_maps(maps, attribution_figure, out, plot)
    return maps


def _check_settings(method: str | None, samples: int | None, orders: int, seed: int) -> None:
    if method is not None and method not in _SAMPLES:
        raise unknown("method", method, _SAMPLES)
    if samples is not None and samples < 1:
        raise UserError(f"The number of samples is {samples}. Give 1 or more.")
    if orders < 2 or orders % 2:
        raise UserError(f"The number of orders is {orders}. Give an even number, 2 or more.")
    if not 0 <= seed < 2**32:
        raise UserError(f"The seed is {seed}. Give one from 0 to {2**32 - 1}.")


def _method(asked: str | None, store: Store, track: str) -> str:
    if asked == "relevance" and not store.stencil(track):
        raise UserError(
            f"Relevance is shared among 3x3 columns, and the track '{track}' of {store.label} has "
            "one column. Use --method shap, or a model of a track with neighbours."
        )
    return asked or ("relevance" if store.stencil(track) else "shap")


def _narrowed(bound: BoundModel, targets: str | Collection[str] | None) -> BoundModel:
    if targets is None:
        return bound
    names = [name.strip() for name in targets.split(",")] if isinstance(targets, str) else targets
    for name in set(names or [""]) - set(bound.spec.targets):
        raise unknown("target", name, bound.spec.targets)
    shapes = {name: bound.spec.targets[name] for name in names}
    return replace(bound, spec=bound.spec.model_copy(update={"targets": shapes}))


def _incomplete(residual: xr.DataArray) -> list[str]:
    tolerance = residual.attrs["tolerance"]
    over = residual[~(residual <= tolerance)]
    if not over.size:
        return []
    misses = listing(f"{each.target.item()} by {each.item():.2%}" for each in over)
    return [
        f"The attributions miss the change in {misses}, beyond the tolerance of {tolerance:.1%}. "
        "Do not rely on those maps: the model may jump, or keep state between calls."
    ]
