"""`speed`: a model timed over batch sizes, precisions and back ends."""

import gc
import math
import os
import platform
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import nullcontext, redirect_stdout, suppress
from datetime import UTC, datetime
from importlib import metadata
from itertools import product
from pathlib import Path
from typing import TypeVar

import torch

from subgridbench import __version__
from subgridbench.atomic import check_file_target
from subgridbench.data.store import Data, open_store
from subgridbench.errors import UserError, describe, listing, unknown
from subgridbench.models.check import dependence, probe
from subgridbench.models.contract import bind
from subgridbench.models.device import hardware_name, resolve_device, tensor_float, usual_settings
from subgridbench.models.export.write import training_store
from subgridbench.models.loading.load import LoadedModel, ModelSource, load_for
from subgridbench.progress import notice, progress
from subgridbench.speed import history as records
from subgridbench.speed.backends import EXAMPLE_COLUMNS, Engine, is_onnx_file
from subgridbench.speed.devices import Device, device_at
from subgridbench.speed.fidelity import Fidelity
from subgridbench.speed.flops import flops_per_column
from subgridbench.speed.in_host import host_calls, one_thread
from subgridbench.speed.reference import reference_rate
from subgridbench.speed.report import (
    BACKENDS,
    BATCH_SIZES,
    DEFAULT_BACKENDS,
    GRID_COLUMNS,
    HOST_BATCH_SIZES,
    PRECISIONS,
    HostCall,
    Machine,
    SpeedReport,
    TimedData,
    TimedModel,
    Variant,
)
from subgridbench.speed.sample import Sample
from subgridbench.speed.timer import disturbed_warning
from subgridbench.speed.variant import TRACKED_SPELLS, Trial

OUT_OF_MEMORY = "out of memory"
_MEMORY_WORDS = (OUT_OF_MEMORY, "allocate memory", "bad_alloc", "alloc_failed")
_PACKAGES = ("torch", "numpy", "triton", "onnxruntime", "onnxruntime-gpu", "openvino")

Name = TypeVar("Name", bound=str)


@usual_settings()
def measure_speed(
    model: ModelSource,
    data: Data | None = None,
    *,
    track: str | None = None,
    device: str = "cpu",
    batch_sizes: Sequence[int] = BATCH_SIZES,
    precisions: Sequence[str] = PRECISIONS,
    backends: Sequence[str] = DEFAULT_BACKENDS,
    seconds: float = 1.0,
    record: bool = False,
    check: bool = False,
    history: str | os.PathLike[str] | None = None,
    in_host: bool = False,
    beside: Sequence[ModelSource] = (),
    grid_columns: int = GRID_COLUMNS,
) -> SpeedReport:
    """Find the fastest way to run a finished model, and what each way costs in skill.

    The skill is taken on the validation split. A timing that other work disturbed is marked.

    Args:
        model: A finished model, or anything that `load_model` takes. A baseline's name stands for
            its shipped weights.
        data: The dataset whose columns are timed. By default it is the one that the model was
            trained on.
        track: The set of inputs that the model sees. By default it is the one that the model was
            trained on, or else the dataset's first.
        device: Where the model runs, such as "cpu" or "cuda".
        batch_sizes: The numbers of columns in a call to try.
        precisions: The number formats to try, such as "fp32" and "bf16".
        backends: The ways of running the model to try, such as "eager".
        seconds: How long to time each combination.
        record: Add the run to the history, unless it fails the check.
        check: Compare the run with the history, and set the report's `passed`.
        history: The folder of earlier runs. By default it is in the cache.
        in_host: Time the call as a climate model makes it: the file that `export` writes for
            Fortran, on one thread of the CPU. The defaults are then 4 to 384 columns, and eager
            fp32 as the only variant. On real ClimSim, the baseline `conventional` is timed too.
        beside: Other models to time in that way, for comparison. It implies `in_host`.
        grid_columns: The size of the grid that simulated years a day are given for.

    Returns:
        The columns a second and the skill of each combination, with the hardware.

    Raises:
        UserError: If the device is missing, or a precision or back end is unknown.

    Examples:
        >>> report = sb.measure_speed("mlp", "climsim-mini", backends=["eager"])
    """
    target = device_at(resolve_device(device))
    beside = [beside] if isinstance(beside, str | os.PathLike | torch.nn.Module) else beside
    if in_host := in_host or bool(beside):
        if target.kind != "cpu":
            raise UserError("--in-host times one thread of the CPU. Leave out --device.")
        batch_sizes = HOST_BATCH_SIZES if tuple(batch_sizes) == BATCH_SIZES else batch_sizes
        precisions = ["fp32"] if tuple(precisions) == PRECISIONS else precisions
        backends = ["eager"] if tuple(backends) == DEFAULT_BACKENDS else backends
    sizes = sorted(set(batch_sizes))
    pairs = list(
        product(
            _chosen("back end", backends, BACKENDS), _chosen("precision", precisions, PRECISIONS)
        )
    )
    if not sizes or sizes[0] < 1 or not 0 < seconds < math.inf:
        raise UserError("Batch sizes and seconds must be positive. Give --batch-size 384, say.")
    if grid_columns < 1:
        raise UserError(f"The grid has {grid_columns} columns. Give --grid-columns 384, say.")
    folder = records.own_history() if history is None else Path(history).expanduser()
    if record:
        check_file_target(folder / "record")
    store = None if data is None else open_store(data)
    model = load_for(model, store, track)
    if target.kind != "cpu" and is_onnx_file(model.module):
        raise UserError(
            "An ONNX file runs on the CPU here. Time the model that it came from, with "
            "--backend onnx."
        )
    store = store or training_store(model, "A model is timed on a dataset's columns")
    others = [load_for(other, store, None) for other in beside]
    flops = flops_per_column(model, store, track)
    with one_thread() if in_host else nullcontext(), torch.no_grad(), redirect_stdout(sys.stderr):
        with bind(model, store, track, target.place) as bound, target.current():
            sample = Sample.of(bound, store)
            fidelity = Fidelity.of(sample, bound.batch_size)
            report = _describe(model, sample, target, flops, fidelity)
            report.grid_columns = grid_columns
            baseline = records.Baseline(report, [])
            baseline = records.Baseline.of(folder, report) if check else baseline
            keys = [(*pair, size) for pair in pairs for size in sizes]
            if check and not record and not any(map(baseline.earlier, keys)):
                raise UserError(
                    f"{folder} has no record of these variants to check against. "
                    f"{records.why_no_record(folder, report)} Run with --record first."
                )
            example = sample.inputs(EXAMPLE_COLUMNS)
            # A machine's pace drifts over seconds, so times to be compared are taken for longer.
            spells = TRACKED_SPELLS if record or check else 1
            trial = Trial(sample, seconds, spells, fidelity, grid_columns, baseline.in_doubt)
            with progress("timing", len(keys)) as advance:
                for pair in pairs:
                    for variant in _over_sizes(trial, Engine(bound, target, *pair, example), sizes):
                        report.variants.append(variant)
                        advance(note=variant.label)
            report.reference_columns_per_second = reference_rate(target)
        if in_host:
            report.in_host = host_calls(model, others, store, track, sizes, seconds, grid_columns)
    _conclude(report, baseline, check=check)
    if record and report.passed:
        if all(variant.disturbed for variant in report.variants if variant.on_device):
            report.warnings.append("Nothing was recorded, as every timing was disturbed.")
        else:
            notice(f"Recorded in {records.append(folder, report)}")
    return report


def _conclude(report: SpeedReport, baseline: records.Baseline, *, check: bool) -> None:
    """Add the verdicts and the warnings, or refuse a run that has nothing to show."""
    variants = report.variants
    changes = [change for variant in variants if (change := baseline.change(variant))]
    if not changes and not any(variant.on_device for variant in variants):
        raise UserError(
            f"No variant ran ({variants[0].label}: {str(variants[0].reason).rstrip('.')}). Choose "
            "another --backend, --precision or --batch-size."
        )
    unchecked = [v for v in variants if v.disturbed and baseline.earlier(v.key)]
    if unchecked and all(change.passed for change in changes):
        raise UserError(
            f"{unchecked[0].label} could not be checked, because {unchecked[0].disturbed}. Run "
            "this again on an idle machine."
        )
    report.check = changes if check else None
    report.warnings += _warnings(report, baseline)
    if report.dataset.split == "test":  # so that no choice can be made on it
        report.skill = None
        for variant in variants:
            variant.skill = None


def _chosen(kind: str, names: Sequence[str], known: Sequence[Name]) -> list[Name]:
    names = [names] if isinstance(names, str) else names
    for name in set(names or [""]) - set(known):
        raise unknown(kind, name, known)
    return [name for name in known if name in names]


def _describe(
    loaded: LoadedModel, sample: Sample, device: Device, flops: float | None, fidelity: Fidelity
) -> SpeedReport:
    """The report, but for its variants."""
    model, store = sample.model, sample.store
    card, faults = loaded.card, dependence(model, probe(store, model.spec))
    versions = {"python": platform.python_version(), "system": platform.platform(terse=True)}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return SpeedReport(
        harness_version=__version__,
        created=datetime.now(UTC).isoformat(timespec="microseconds"),
        model=TimedModel(
            name=card.name,
            size=card.trained.size if card.trained else None,
            sha256=loaded.sha256,
            parameters=loaded.parameters,
            flops_per_column=flops,
        ),
        dataset=TimedData(
            name=store.metadata.name,
            fingerprint=store.metadata.fingerprint,
            simulated=store.metadata.simulated,
            track=model.spec.track,
            time_step=model.spec.time_step,
            samples=len(sample.batch),
            split=store.tuning_split,
        ),
        machine=Machine.model_validate(
            {
                "device": device.kind,
                "hardware": device.name(),
                "host": hardware_name(torch.device("cpu")),
                "threads": torch.get_num_threads(),
                "versions": versions | device.versions(),
            }
        ),
        skill=fidelity.skill,
        skill_tolerance=fidelity.tolerance,
        variants=[],
        warnings=[*model.warnings, *faults],
    )


def _over_sizes(trial: Trial, engine: Engine, sizes: Sequence[int]) -> Iterator[Variant]:
    """From the smallest batch up. Once memory runs out, no larger one is tried."""
    reason, export_seconds, working = engine.obstacle(), None, 0.0
    # The inputs are held twice: as they were, and as the model left them.
    inputs = 2 * sum(values.nbytes for values in trial.sample.inputs(1).values())
    for size in sizes:
        free, failure = engine.device.free_bytes(), None
        if reason is None and free is not None and size * (inputs + working) > free:
            reason = OUT_OF_MEMORY
        if reason is None:
            try:
                with tensor_float(engine.precision == "tf32"):
                    if export_seconds is None:
                        started, _ = time.perf_counter(), engine.exported
                        export_seconds = time.perf_counter() - started
                    variant = trial.run(engine, size, export_seconds)
                # What a tiny batch takes is mostly fixed, and says nothing of a large one.
                working = (variant.peak_memory_bytes or 0) / max(size, BATCH_SIZES[0])
            except Exception as error:  # each back end has errors of its own
                failure = _reason(error)
                if failure == OUT_OF_MEMORY or export_seconds is None:
                    reason = failure
            gc.collect()  # only here, once the exception has let go of its frames' tensors
            engine.device.release()
        if why := reason or failure:
            names = {"backend": engine.backend, "precision": engine.precision, "batch_size": size}
            variant = Variant.model_validate(names | {"reason": why})
        yield variant


def _reason(error: Exception) -> str:
    text = str(error).lower()
    if isinstance(error, MemoryError | torch.OutOfMemoryError) or any(
        words in text for words in _MEMORY_WORDS
    ):
        return OUT_OF_MEMORY
    return str(error) if isinstance(error, UserError) else describe(error)[:200]


def _warnings(report: SpeedReport, baseline: records.Baseline) -> list[str]:
    timings: list[Variant | HostCall] = [*report.variants, *report.in_host]
    causes = [timing.disturbed for timing in timings if timing.disturbed]
    warnings = [disturbed_warning(causes[0])] if causes else []
    if left := sorted({name for variant in report.variants for name in variant.on_cpu}):
        warnings.append(
            f"ONNX Runtime ran {listing(left)} on the CPU, so its times are not the GPU's alone."
        )
    if baseline.records and (size := baseline.records[-1].model.size) != report.model.size:
        warnings.append(
            f"The history has no record of this model at the size {report.model.size}, so it was "
            f"checked against the size {size}."
        )
    if report.skill is None:
        warnings.append("The model's skill is undefined here, so a wrong variant would not show.")
    if report.check == []:
        warnings.append("The history has no record of these variants, so nothing was checked.")
    return warnings
