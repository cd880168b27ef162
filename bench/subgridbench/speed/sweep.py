"""`speed`: a model timed over batch sizes, precisions and back ends."""

import gc
import math
import os
import platform
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import redirect_stdout, suppress
from datetime import UTC, datetime
from importlib import metadata
from itertools import product
from pathlib import Path
from typing import TypeVar

import torch

from subgridbench import __version__
from subgridbench.atomic import check_file_target
from subgridbench.data.store import Data, Store, open_store
from subgridbench.errors import UserError, describe, unknown
from subgridbench.locations import cache
from subgridbench.models.check import dependence, probe
from subgridbench.models.contract import bind
from subgridbench.models.device import hardware_name, resolve_device, tensor_float
from subgridbench.models.loading.load import LoadedModel, ModelSource, load_for
from subgridbench.progress import notice, progress
from subgridbench.speed import history as records
from subgridbench.speed.backends import EXAMPLE_COLUMNS, Engine, is_onnx_file
from subgridbench.speed.devices import Device, device_at
from subgridbench.speed.flops import flops_per_column
from subgridbench.speed.report import (
    BACKENDS,
    BATCH_SIZES,
    DEFAULT_BACKENDS,
    PRECISIONS,
    Machine,
    SpeedReport,
    TimedData,
    TimedModel,
    Variant,
)
from subgridbench.speed.sample import Sample
from subgridbench.speed.timer import Timing
from subgridbench.speed.variant import TRACKED_SPELLS, Trial

OUT_OF_MEMORY = "out of memory"
_MEMORY_WORDS = (OUT_OF_MEMORY, "allocate memory", "bad_alloc", "alloc_failed")
_PACKAGES = ("torch", "numpy", "triton", "onnxruntime", "onnxruntime-gpu", "openvino")
_BUSY_SHARE = 0.1

Name = TypeVar("Name", bound=str)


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
) -> SpeedReport:
    """Find the fastest way to run a finished model, and what each way costs in skill.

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

    Returns:
        The columns a second and the skill of each combination, with the hardware.

    Raises:
        UserError: If the device is missing, or a precision or back end is unknown.

    Examples:
        >>> report = sb.measure_speed("mlp", "climsim-mini", backends=["eager"])
    """
    target, sizes = device_at(resolve_device(device)), sorted(set(batch_sizes))
    pairs = list(
        product(
            _chosen("back end", backends, BACKENDS), _chosen("precision", precisions, PRECISIONS)
        )
    )
    if not sizes or sizes[0] < 1 or not 0 < seconds < math.inf:
        raise UserError("Batch sizes and seconds must be positive. Give --batch-size 384, say.")
    folder = cache() / "speed" if history is None else Path(history).expanduser()
    if record:
        check_file_target(folder / "record")
    data = None if data is None else open_store(data)
    model = load_for(model, data, track)
    if target.kind != "cpu" and is_onnx_file(model.module):
        raise UserError(
            "An ONNX file runs on the CPU here. Time the model that it came from, with "
            "--backend onnx."
        )
    store = _store_for(model, data)
    flops = flops_per_column(model, store, track)
    with (
        bind(model, store, track, target.place) as bound,
        target.current(),
        torch.no_grad(),
        redirect_stdout(sys.stderr),
    ):
        sample = Sample.of(bound, store)
        report = _describe(model, sample, target, flops)
        baseline = records.Baseline.of(folder, report) if check else records.Baseline(report, [])
        keys = [(*pair, size) for pair in pairs for size in sizes]
        if check and not record and not any(map(baseline.earlier, keys)):
            raise UserError(
                f"{folder} has no record of these variants of {report.model.name} on "
                f"{report.dataset.name} and {report.machine.hardware}. Run with --record first."
            )
        example = sample.inputs(EXAMPLE_COLUMNS)
        engines = (Engine(bound, target, *pair, example) for pair in pairs)
        # A machine's pace drifts over seconds, so times that will be compared are taken for longer.
        spells = TRACKED_SPELLS if record or check else 1
        trial = Trial(sample, seconds, spells, report.skill, baseline.in_doubt)
        timing = Timing([], [], [])
        with progress("timing", len(keys)) as advance:
            for engine in engines:
                for variant, own in _over_sizes(trial, engine, sizes):
                    report.variants.append(variant)
                    timing += own
                    advance(note=variant.label)
    changes = [change for variant in report.variants if (change := baseline.change(variant))]
    if not timing.elapsed and not changes:
        first = report.variants[0]
        raise UserError(
            f"No variant ran ({first.label}: {str(first.reason).rstrip('.')}). Choose another "
            "--backend, --precision or --batch-size."
        )
    report.check = changes if check else None
    report.warnings += _warnings(report, timing)
    if record and report.passed:
        notice(f"Recorded in {records.append(folder, report)}")
    return report


def _chosen(kind: str, names: Sequence[str], known: Sequence[Name]) -> list[Name]:
    names = [names] if isinstance(names, str) else names
    for name in set(names or [""]) - set(known):
        raise unknown(kind, name, known)
    return [name for name in known if name in names]


def _store_for(model: LoadedModel, data: Data | None) -> Store:
    if data is not None:
        return open_store(data)
    if trained := model.card.trained:
        with suppress(UserError):
            return open_store(trained.dataset)
    raise UserError("A model is timed on real columns, and its own were not found. Give --data.")


def _describe(
    loaded: LoadedModel, sample: Sample, device: Device, flops: float | None
) -> SpeedReport:
    """The report, but for its variants."""
    model, store = sample.model, sample.store
    card, faults = loaded.card, dependence(model, probe(store, model.spec))
    versions = {"python": platform.python_version(), "system": platform.platform(terse=True)}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    skill = sample.skill(model, model.batch_size)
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
        skill=skill,
        variants=[],
        warnings=[*model.warnings, *faults],
    )


def _over_sizes(
    trial: Trial, engine: Engine, sizes: Sequence[int]
) -> Iterator[tuple[Variant, Timing]]:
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
                    variant, timing = trial.run(engine, size, export_seconds)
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
            variant, timing = Variant.model_validate(names | {"reason": why}), Timing([], [], [])
        yield variant, timing


def _reason(error: Exception) -> str:
    text = str(error).lower()
    if isinstance(error, MemoryError | torch.OutOfMemoryError) or any(
        words in text for words in _MEMORY_WORDS
    ):
        return OUT_OF_MEMORY
    return str(error) if isinstance(error, UserError) else describe(error)[:200]


def _warnings(report: SpeedReport, timing: Timing) -> list[str]:
    warnings = []
    if timing.elapsed and (share := 1 - sum(timing.unshared) / sum(timing.elapsed)) > _BUSY_SHARE:
        warnings.append(
            f"Other processes held the CPU for {share:.0%} of the time, so the rates are too low. "
            "Time on an idle machine."
        )
    if report.skill is None:
        warnings.append("The model's skill is undefined here, so a wrong variant would not show.")
    if report.check == []:
        warnings.append("The history has no record of these variants, so nothing was checked.")
    return warnings
