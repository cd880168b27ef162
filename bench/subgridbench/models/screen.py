"""Catching a wrong layout, and outputs in the wrong units, before they become a score."""

import math
import statistics
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from subgridbench.data.store import Store
from subgridbench.errors import UserError, describe, listing
from subgridbench.models.layouts import (
    FromFlat,
    lacking,
    layout_name,
    names_of,
    signature,
    track_for,
)
from subgridbench.models.loading.code import users_code
from subgridbench.models.packing import misfit, show_sizes
from subgridbench.models.precision import Precision
from subgridbench.models.spec import Spec, spec_of
from subgridbench.models.state import state_shapes, zero_state
from subgridbench.tasks.flat import Layout

_SAMPLES = 128
_CLEARLY_WORSE = 1.25  # in squared error
_IMPLAUSIBLE = 30.0  # the commonest slips are factors of 1,000 and 86,400


def layout_track(module: nn.Module, store: Store) -> str | None:
    """The track that the layout inside `module` asks for, if it has one."""
    for part in module.modules():
        if isinstance(part, FromFlat) and part.layout and part.layout.task == store.task.name:
            return track_for(part.layout, store)
    return None


def fit_layouts(module: nn.Module, store: Store, spec: Spec, device: torch.device) -> list[str]:
    """Give each flat network inside `module` its levels, or refuse its layout. Returns warnings."""
    warnings: list[str] = []
    for part in module.modules():
        if isinstance(part, FromFlat):
            with torch.no_grad():
                layout = _screen(part, store, spec, device)
            part.setting, rules = spec, store.task.conversions
            made = [name for name in names_of(layout.inputs) if name not in spec.inputs]
            warnings += [] if part.certain else [rules[name].caveat for name in made]
    return [text for text in dict.fromkeys(warnings) if text]


def _screen(model: FromFlat, store: Store, spec: Spec, device: torch.device) -> Layout:
    layout, network = model.layout, model.network
    if layout is None:
        advice = _advice(network, store, spec, device)
        count = getattr(network, "argument_count", 1)
        many = "one tensor" if count == 1 else f"{count or 'a list of'} tensors"
        raise UserError(f"The model takes {many}, and does not say in what order. {advice}")
    name = layout_name(layout)
    label = f"The layout {name}" if name else "The layout"
    if layout.task != spec.task:
        raise UserError(
            f"{label} is for {layout.task}, and {store.label} is {spec.task}. Change one of them."
        )
    if fault := _width_fault(network, layout, spec, device):
        takes, gives = signature(layout, spec)
        form = f"takes {show_sizes(takes)} and returns {show_sizes(gives)}"
        if layout.is_flat:
            form = f"has {takes[0][1]} inputs and {gives[0][1]} outputs"
        raise UserError(
            f"{label} {form} on {spec.levels} levels, but {fault}. "
            f"{_advice(network, store, spec, device)}"
        )
    if absent := lacking(store.task, names_of(layout.inputs), spec.inputs):
        tracks = store.task.tracks.items()
        why = [t.lacking for n, t in tracks if n not in store.tracks and {*absent} <= {*t.inputs}]
        raise UserError(
            f"{label} needs {listing(absent)}, which the track '{spec.track}' of {store.label} "
            f"does not give{f' ({why[0]})' if any(why) else ''}. "
            "Choose a track or a dataset that has them."
        )
    rivals = {
        other: each
        for other, each in store.task.layouts.items()
        if each != layout and signature(each, spec) == signature(layout, spec)
    }
    if name and rivals and not model.certain:
        own = _relative_error(network, layout, store, device)
        for other, each in rivals.items():
            error = _relative_error(network, each, store, device)
            if error < 1 and own > _CLEARLY_WORSE * error:
                raise UserError(
                    f"{label} is probably not this model's: its squared error is {own:.3g} times "
                    f"climatology's, and in the order of {other} {error:.3g} times. "
                    f"Give --layout {other}, or state the order in a YAML file."
                )
    return layout


def _width_fault(network: nn.Module, layout: Layout, spec: Spec, device: torch.device) -> str:
    """Why the network does not have the layout's shapes; empty if it does."""
    takes, gives = signature(layout, spec)
    count = getattr(network, "argument_count", None) or len(takes)
    if count != len(takes):
        return f"the model takes {count} tensor{'s' * (count != 1)}"
    try:
        with users_code("The model"):
            outputs = Precision().call(
                network, *(torch.ones([n or 2 for n in size], device=device) for size in takes)
            )
    except UserError as error:
        last = str(error.__cause__ or error).strip().splitlines()[-1:]
        return f"the model fails on that many inputs ({listing(last)[:160] or describe(error)})"
    found = misfit(outputs, gives, 2)
    return found and f"the model returns {found}"


def _advice(network: nn.Module, store: Store, spec: Spec, device: torch.device) -> str:
    errors = {
        name: _relative_error(network, layout, store, device)
        for name, layout in store.task.layouts.items()
        if not _width_fault(network, layout, spec, device)
    }
    if not errors:
        return "No named layout fits it: give --layout a YAML file of its inputs and outputs."
    best, *others = sorted(errors, key=errors.__getitem__)
    also = f" ({listing(others)} has the same widths)" if others else ""
    return f"The likely one is --layout {best}{also}."


def _relative_error(
    network: nn.Module, layout: Layout, store: Store, device: torch.device
) -> float:
    """Squared error over climatology's, for the median target. Never on test, if there is a val."""
    track = track_for(layout, store)
    if track is None:
        return math.inf
    spec = spec_of(store, track)
    model = FromFlat(network, layout, certain=False, setting=spec)
    split = store.split("val" if "val" in store.metadata.splits else "test")
    batch = split.even_sample(_SAMPLES, [*spec.inputs, *spec.targets])
    inputs = batch.inputs(list(spec.inputs)) | zero_state(
        state_shapes(model.state, spec), len(batch)
    )
    with users_code("The model's forward pass"):
        outputs = Precision().call(model, {n: v.to(device) for n, v in inputs.items()})
    ratios = []
    for name, values in ((name, outputs[name]) for name in spec.targets if name in outputs):
        truth, mean = batch.fields[name].double(), torch.tensor(spec.statistics[name].mean)
        if values.shape[-truth.ndim :] == truth.shape and (truth != mean).any():
            ratio = (values.cpu() - truth).square().mean() / (truth - mean).square().mean()
            ratios.append(float(ratio.nan_to_num(math.inf, math.inf)))
    return statistics.median(ratios or [math.inf])


def size_warnings(
    outputs: Mapping[str, Tensor], truth: Mapping[str, Tensor], store: Store
) -> list[str]:
    """A warning if some outputs are far larger, or far smaller, than the targets are.

    Too small is judged against the training mean, since a timid model may predict just that.
    Where that mean is itself tiny, outputs are too small if they follow the truth.
    """
    found = []
    for name, values in outputs.items():
        stated = store.metadata.statistics[name]
        mean, std = (_rms(torch.tensor(x, dtype=torch.float64)) for x in (stated.mean, stated.std))
        size, true = _rms(values), _rms(truth[name])
        usual = math.hypot(mean, std)
        large = size > _IMPLAUSIBLE * max(usual, true) > 0
        small = 0 < _IMPLAUSIBLE * size < true
        if large or (small and (_IMPLAUSIBLE * size < mean or _follows(values, truth[name]))):
            found.append(f"{name} ({size / usual:.2g} times)")
    if not found:
        return []
    return [
        f"Some outputs have an implausible size beside the training targets: {listing(found, 4)}. "
        "Check the normalisation and the units: inputs and outputs are in physical units, as "
        "`data info --json` lists them."
    ]


def _follows(values: Tensor, truth: Tensor) -> bool:
    guess = values.cpu().double().nan_to_num(0, 0, 0).reshape(-1, *truth.shape).mean(0)
    given, true = ((x - x.mean(0)).flatten() for x in (guess, truth.cpu().double()))
    return bool(given @ true > 0.3 * given.norm() * true.norm())


def _rms(values: Tensor) -> float:
    finite = values[values.isfinite()].double()
    return float(finite.square().mean().sqrt()) if len(finite) else 0.0
