"""What `speed` gives, which is also one file of the speed history."""

from typing import Literal, get_args

from pydantic import Field, PositiveFloat

from subgridbench.documents import Document

FORMAT_VERSION = 1
GRID_COLUMNS = 21_600  # ClimSim's high-resolution grid, of about 1.5 degrees
SKILL_TOLERANCE = 0.002

# A capture that fails can spoil the CUDA context, so graphs come last.
Backend = Literal["eager", "torchscript", "compile", "onnx", "openvino", "cuda-graphs"]
Precision = Literal["fp32", "tf32", "bf16", "fp16"]
BACKENDS: tuple[Backend, ...] = get_args(Backend)
DEFAULT_BACKENDS = tuple(name for name in BACKENDS if name != "openvino")  # few have it installed
PRECISIONS: tuple[Precision, ...] = get_args(Precision)
BATCH_SIZES = (384, 4096, GRID_COLUMNS)
HOST_BATCH_SIZES = (4, 16, 64, 384)


class TimedModel(Document):
    name: str
    size: str | None
    sha256: str
    parameters: int | None
    flops_per_column: float | None
    """Of matrix products and convolutions; null if torch can see none."""


class TimedData(Document):
    name: str
    fingerprint: str
    simulated: bool
    track: str
    time_step: float
    samples: int
    """That each variant's skill is taken on."""
    split: str = "test"
    """Theirs. Only records of release 0.1 use the test split where there is another."""


class Machine(Document):
    device: Literal["cpu", "cuda", "mps"]
    hardware: str
    host: str
    """The CPU and its threads, which also launch a GPU's work."""
    threads: int
    versions: dict[str, str]


class Rate(Document):
    columns_per_second: PositiveFloat
    quartiles: tuple[float, float]
    median_seconds: PositiveFloat
    p99_seconds: float
    calls: int
    simulated_years_per_day: float


class Steady(Document):
    """What a check compares: medians over each fifth of each spell of calls."""

    seconds: list[PositiveFloat] = Field(min_length=1)
    """Less any wait for a CPU."""
    yardstick: list[PositiveFloat]
    """Empty on a GPU."""

    quickest: list[PositiveFloat] = []
    """As `seconds`, but the time that a twentieth of the calls beat. Empty in older records."""

    def __add__(self, other: "Steady") -> "Steady":
        return Steady(**{name: own + getattr(other, name) for name, own in self})


class Variant(Document):
    """Either figures, or the `reason` that there are none."""

    backend: Backend
    precision: Precision
    batch_size: int
    reason: str | None = None
    on_device: Rate | None = None
    with_transfer: Rate | None = None
    """Null on a CPU."""
    peak_memory_bytes: int | None = None
    compile_seconds: float | None = None
    skill: float | None = None
    faithful: bool | None = None
    """Whether the skill is within the tolerance of eager fp32's; null if that is undefined."""
    steady: Steady | None = None
    disturbed: str | None = None
    """Why the times cannot be trusted. They then enter neither the board nor a check."""
    on_cpu: list[str] = []
    """The operators that ONNX Runtime ran on the CPU, although it was given a GPU."""

    @property
    def label(self) -> str:
        return f"{self.backend} {self.precision} at batch {self.batch_size:,}"

    @property
    def key(self) -> tuple[str, str, int]:
        return self.backend, self.precision, self.batch_size


class HostCall(Document):
    """One model, called as a climate model would call it."""

    model: str
    form: Literal["exported", "python"]
    """The file of `export --format fortran`, or the model itself if it cannot be exported."""
    columns: int
    rate: Rate
    disturbed: str | None = None


class Change(Document):
    """One variant against the history. Shares are of the recorded time."""

    variant: str
    records: int
    slowdown: float | None
    """Null if the variant no longer runs."""
    limit: float | None
    passed: bool


class Agreement(Document):
    """One piece of work on a device, against the same on the CPU."""

    what: str
    limit: float
    difference: float | None = None
    """The RMS difference over the RMS value, in the worst variable."""
    reason: str | None = None
    """Why there is no difference: the device failed."""

    @property
    def passed(self) -> bool:
        return self.difference is not None and self.difference <= self.limit


class SpeedReport(Document):
    """One model timed on one machine."""

    format_version: int = FORMAT_VERSION
    harness_version: str
    created: str
    model: TimedModel
    dataset: TimedData
    machine: Machine
    grid_columns: int = GRID_COLUMNS
    """The grid that simulated years a day are for."""
    skill: float | None
    """Of eager fp32. It and each variant's are null where they would be scores on test."""
    skill_tolerance: float = SKILL_TOLERANCE
    """Wider for a random model."""
    reference_columns_per_second: PositiveFloat | None = None
    """Of a small fixed network in the same run. A rate over this compares between machines."""
    variants: list[Variant]
    in_host: list[HostCall] = []
    warnings: list[str] = []
    check: list[Change] | None = None
    selftest: list[Agreement] | None = None

    @property
    def passed(self) -> bool:
        return all(each.passed for each in self.check or ()) and self.agrees

    @property
    def agrees(self) -> bool:
        """Whether the device gave the CPU's results, as far as that was tested."""
        return all(each.passed for each in self.selftest or ())
