"""Cut mesoscale-flux-mini, aquaplanet-mini and nonlocal-mini from the run of aquaplanet_run.py.

Each is coarse-grained by the code behind ``subgridbench data coarsen``, then thinned to a few
columns and rounded so that it can ship. The store and its card are written together.
"""

import argparse
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import astuple, dataclass, field
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from subgridbench.data.metadata import Card
from subgridbench.data.source import Source, SplitSource
from subgridbench.data.write import write_store
from subgridbench.documents import to_yaml
from subgridbench.physics.vertical import VerticalGrid
from subgridbench.sources.coarsen import CoarseRun, open_coarse_run

FACTOR = 4
LEVELS = 12
STEPS_PER_DAY = 8
DAYS = {"train": (0, 33), "val": (35, 43), "test": (45, 76)}

Index = NDArray[np.intp]
Pick = Callable[[Index, np.random.RandomState], Index]
"""From the numbers of the region's blocks, as (south to north, west to east), those to store."""


@dataclass(frozen=True)
class Sample:
    pick: Pick
    steps: int | None
    """How long the same columns are kept; None for the whole split."""
    text: str


@dataclass(frozen=True)
class Mini:
    task: str
    summary: str
    latitudes: tuple[float, float]
    samples: Mapping[str, Sample]
    block_days: float
    notes: list[str]
    quanta: Mapping[str, float]
    """Variables that are rounded to a multiple of a power of two."""
    bits: int
    """Mantissa bits that the other variables keep, unless `more_bits` names them."""
    more_bits: Mapping[str, int] = field(default_factory=dict)


def scattered(per_row: int, half: slice = slice(None)) -> Pick:
    """Columns evenly spaced along each row of latitude, from a random start."""

    def pick(grid: Index, random: np.random.RandomState) -> Index:
        grid = grid[:, half]
        width = grid.shape[1]
        along = random.randint(width, size=(len(grid), 1)) + np.arange(per_row) * width // per_row
        return np.take_along_axis(grid, np.sort(along % width), 1)

    return pick


def strip(width: int) -> Pick:
    """Adjacent columns at every latitude, from a random longitude."""
    return lambda grid, random: np.roll(grid, random.randint(grid.shape[1]), 1)[:, :width]


WEST, EAST = slice(0, 32), slice(32, 64)
SHARED_NOTES = [
    "Blocks are 625 km wide at the equator and the run's own cells 156 km. The subgrid scale is "
    "far coarser than the paper's, so scores are not comparable with it.",
    f"The lowest {LEVELS} of the run's 16 levels, from 146 hPa down. There is no land, "
    "cloud water, daily cycle or season.",
    "The splits are not in the paper's proportions: test is long enough for a 30-day rollout.",
]
BLOCKS = (
    "Bootstrap blocks: on val, the autocorrelation of the linear baseline's squared error, "
    "averaged over columns, is"
)
CHOSEN = "It was a condition for choosing this data that on val mlp > linear > climatology in skill"

MINIS = {
    "mesoscale-flux-mini": Mini(
        task="mesoscale-flux",
        summary="Subgrid vertical fluxes in the northern storm track of a simulated aquaplanet.",
        latitudes=(25, 56),
        samples={
            "train": Sample(scattered(14), 8, "84 columns, drawn again each day"),
            "val": Sample(scattered(14), 8, "84 columns, drawn again each day"),
            "test": Sample(scattered(7), None, "42 fixed columns, which the rollouts use too"),
        },
        block_days=1.5,
        notes=[
            "The fluxes are those that T85 resolves; SPEEDY's parameterized convection is not in "
            "them. CAPE is that of the coarse column.",
            "The spectral model's humidity is slightly negative somewhere in 59 % of val's "
            "columns, mostly at the top level.",
            "Values are rounded, which changes a flux by under 2 % of its standard deviation.",
            f"{BLOCKS} 0.58 after 3 hours, 0.37 after 1 day and -0.19 after 1.5.",
            f"{CHOSEN}.",
        ],
        quanta={"T": 2**-4, "U": 2**-3, "V": 2**-3, "PS": 8},
        bits=4,
        more_bits={"Q": 7},
    ),
    "aquaplanet-mini": Mini(
        task="aquaplanet",
        summary="Three-hourly apparent sources of heat and moisture in simulated tropics.",
        latitudes=(-17, 17),
        samples={
            "train": Sample(scattered(20, EAST), None, "120 fixed columns of the east half"),
            "val": Sample(scattered(24, EAST), None, "144 fixed columns of the east half"),
            "test": Sample(
                scattered(17, WEST),
                None,
                "102 fixed columns of the west half, which the rollouts use too",
            ),
        },
        block_days=2.5,
        notes=[
            "Q1 and Q2 hold horizontal subgrid transport and the error of the coarse advection, "
            "beside SPEEDY's physics. On val, the precipitation that the true Q2 implies is "
            "negative in 30 % of samples, and its correlation with the run's own is 0.69.",
            "SHF and LHF are means over the step. SOLIN depends on latitude alone.",
            "Values are rounded: the stored budgets close to 3 % of the standard deviation of Q1 "
            "and Q2.",
            f"{BLOCKS} 0.39 after 1 day, 0.36 after 2 and 0.07 after 2.5. Test therefore has few "
            "blocks, and its intervals are rough.",
            f"{CHOSEN}.",
        ],
        quanta={"sL": 2**-6, "PS": 8},
        bits=6,
        more_bits={"qT": 9, "LHF": 9, "SHF": 8, "SOLIN": 14},
    ),
    "nonlocal-mini": Mini(
        task="nonlocal",
        summary="Subgrid fluxes, rain formation and radiation on 3x3 columns of a simulated "
        "aquaplanet.",
        latitudes=(-50, 50),
        samples={
            "train": Sample(strip(7), 8, "a strip of 16 x 5 scored columns, moved each day"),
            "val": Sample(strip(7), 8, "a strip of 16 x 5 scored columns, moved each day"),
            "test": Sample(
                strip(4), None, "a fixed strip of 16 x 2 scored columns, which the rollouts use too"
            ),
        },
        block_days=1.5,
        notes=[
            "A subset, without qT_sedimentation and diffusivity, which SPEEDY does not give.",
            "qp_microphysics is the vapour that SPEEDY's convection and condensation remove. Its "
            "column integral is the precipitation, but its profile holds convective transport too.",
            "qp_microphysics, radiative_heating and precipitation are means over the step; the "
            "fluxes are instantaneous, and are those that T85 resolves.",
            "The spectral model's humidity is slightly negative somewhere in 31 % of val's "
            "columns, mostly at the top level.",
            "Values are rounded, which changes a target by under 2 % of its standard deviation.",
            f"{BLOCKS} 0.72 after 3 hours, 0.33 after 6 and 0.22 after 1.5 days.",
            f"{CHOSEN}, and 3x3 beats one column. It is therefore no independent evidence for "
            "non-local inputs.",
        ],
        quanta={"T": 2**-4, "u": 2**-3, "v": 2**-3, "PS": 8},
        bits=4,
        more_bits={"qT": 7, "radiative_heating": 5},
    ),
}


def rounded(mini: Mini, array: xr.DataArray) -> xr.DataArray:
    name, values = str(array.name), array.values
    if name in mini.quanta:
        return array.copy(data=np.rint(values / mini.quanta[name]) * mini.quanta[name])
    scale = 2.0 ** (mini.more_bits.get(name, mini.bits) + 1)
    mantissa, exponent = np.frexp(values)
    return array.copy(data=np.ldexp(np.rint(mantissa * scale) / scale, exponent))


def every_block(coarse: CoarseRun, steps: Index) -> xr.Dataset:
    whole = coarse.read(coarse.seconds[steps], np.ones(len(coarse.blocks), bool))
    return whole.drop_vars(["neighbours", "scored"], errors="ignore")


def cut_split(mini: Mini, coarse: CoarseRun, split: str) -> xr.Dataset:
    sample, latitude = mini.samples[split], coarse.blocks.latitude
    inside = np.flatnonzero((mini.latitudes[0] <= latitude) & (latitude <= mini.latitudes[1]))
    grid = inside.reshape(len(np.unique(latitude[inside].round(3))), -1)
    first, last = (STEPS_PER_DAY * day for day in DAYS[split])
    steps = np.arange(first, min(last, len(coarse.seconds)))
    random, parts = np.random.RandomState(list(DAYS).index(split)), []
    for run in np.array_split(steps, len(steps) // (sample.steps or len(steps))):
        chosen = sample.pick(grid, random)
        for day in np.split(run, range(STEPS_PER_DAY, len(run), STEPS_PER_DAY)):
            part = every_block(coarse, day).isel(column=chosen.ravel(), level=slice(-LEVELS, None))
            part = part.drop_vars("column")
            parts.append(part.assign({name: rounded(mini, part[name]) for name in part.data_vars}))
    places = "all" if sample.steps else "minimal"
    dataset = xr.concat(parts, "time", data_vars="all", coords=places, compat="equals")
    dataset["time"] = coarse.seconds[steps].astype("datetime64[s]")
    return with_neighbours(dataset, chosen.shape) if coarse.has_stencil else dataset


def with_neighbours(dataset: xr.Dataset, shape: tuple[int, ...]) -> xr.Dataset:
    """For a rectangle of columns, whose rim is there only as the neighbours of the rest."""
    padded = np.pad(np.arange(np.prod(shape)).reshape(shape), 1, constant_values=-1)
    around = np.lib.stride_tricks.sliding_window_view(padded, (3, 3)).reshape(-1, 3, 3)
    return dataset.assign(
        neighbours=(("column", "y", "x"), around), scored=("column", (around >= 0).all((1, 2)))
    )


def open_fine(run: Path) -> xr.Dataset:
    fine: xr.Dataset = xr.open_zarr(run, chunks=None)
    # SPEEDY has no cloud or rain water: what its moist schemes remove from a column falls at once.
    moist = fine[["dqdt_convection", "dqdt_condensation"]].chunk(time=1)
    fine["removal"] = -(moist["dqdt_convection"] + moist["dqdt_condensation"])
    fine["removal"].attrs = {"units": "kg kg-1 s-1"}
    return fine


def coarsened(fine: xr.Dataset, task: str) -> AbstractContextManager[CoarseRun]:
    return open_coarse_run([fine], task, FACTOR, variables={"microphysics": "removal"})


def make(name: str, run: Path, out: Path) -> None:
    mini = MINIS[name]
    with coarsened(open_fine(run), mini.task) as coarse:
        splits = {split: SplitSource.of(cut_split(mini, coarse, split)) for split in DAYS}
    card = Card(
        name=name,
        task=mini.task,
        summary=mini.summary,
        provenance="Simulated with jcm 3.0.0: a SPEEDY aquaplanet at T85 with 16 levels and a "
        "fixed equinox sun (datasets/recipes/aquaplanet_run.py), averaged over 4 x 4 blocks, "
        "thinned and rounded (datasets/recipes/aquaplanet_minis.py).",
        licence="Apache-2.0",
        simulated=True,
        time_step=coarse.time_step,
        block_days=mini.block_days,
        notes=[*SHARED_NOTES, *mini.notes],
        splits={
            split: f"days {first + 1} to {last}, every 3 hours: {mini.samples[split].text}"
            for split, (first, last) in DAYS.items()
        },
    )
    lowest = VerticalGrid.of(
        *(part[coarse.grid.levels - LEVELS :] for part in astuple(coarse.grid))
    )
    source = Source(card.description(), lowest, splits)
    written = write_store(source, out / name / "data.zarr", overwrite=True, compact=True).metadata
    pinned = written.model_dump(include={"fingerprint", "regimes", "notes"})
    (out / name / "card.yaml").write_text(to_yaml(Card(**card.model_dump() | pinned)), "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path, help="aquaplanet.zarr, with 76 days")
    parser.add_argument("--out", type=Path, default=Path(__file__).resolve().parents[1])
    parser.add_argument("--only", choices=MINIS, help="make this dataset alone")
    args = parser.parse_args()
    for name in [args.only] if args.only else MINIS:
        make(name, args.run, args.out)


if __name__ == "__main__":
    main()
