"""Make climsim-mini: run the host under its reference physics, then sample the run.

The run leaves a restart file for each day in `--work`, and resumes from the last. Samples are
taken by stepping on from those files, which gives the run back to the bit.
"""

import argparse
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from subgridbench.atomic import write_text
from subgridbench.coupled.host import Fields
from subgridbench.data.metadata import Card
from subgridbench.data.source import Source, SplitSource
from subgridbench.data.write import write_store
from subgridbench.documents import to_yaml
from subgridbench.hosts.speedy.model import START, TIME_STEP, SpeedyModel
from subgridbench.physics.constants import EARTH_RADIUS
from subgridbench.progress import progress
from subgridbench.tasks import get_task

# Days since the start from rest. Those before the first are spin-up.
TRAIN = range(60, 372)
VAL = range(374, 390)
TEST = range(392, 432)

WINDOW_STEPS = 16
ROLLOUT_DAYS = 30
ROLLOUT_COLUMNS = 16
TEST_COLUMNS_PER_ROW = 6
GOLDEN_TURN = (3 - 5**0.5) / 2  # successive multiples spread evenly round a circle

CARD = Card(
    name="climsim-mini",
    task="climsim",
    summary="Simulated: a small multiscale model on real geography, with ClimSim's variable names.",
    provenance=(
        "Simulated by datasets/recipes/climsim_mini.py with jcm 3.0.0 (Apache-2.0): a spectral "
        "core at T21 with 16 sigma levels, a 20-minute step and climatological seasons. The "
        "targets are SPEEDY's convection, condensation and vertical mixing, averaged over 8 "
        "perturbed subcolumns, and its radiation under their mean cloud."
    ),
    licence="Apache-2.0",
    simulated=True,
    time_step=TIME_STEP,
    block_days=2.0,
    notes=[
        "No ClimSim data is in it, and its scores cannot be compared with any on ClimSim.",
        "There is no cloud water, snow, trace gas or wind tendency, and shortwave is one band: "
        "cam_in_ASDIR holds the broadband albedo.",
        "cam_out_FLWDS is the 98 % of the downward longwave flux that the ground absorbs. The "
        "rest is not reflected.",
        "Insolation is a daily mean, so the regime 'night' is the polar night.",
        "As in ClimSim, the turbulent surface fluxes are the host's: they are in the *_dyn "
        "inputs, not in the targets.",
        "The targets have no memory. Besides the standard inputs, radiation depends on latitude "
        "and date, through the sun's height and the ozone.",
        "Rain and convective tendencies flicker from step to step: one column rains 1, 13, 1, "
        "13 and 1 mm a day on five steps in a row. So the tendency of two steps ago is a better "
        "guess than that of the last step, and copying them explains over 90 % of the variance. "
        "On the track expanded, judge a model by its skill over persistence.",
        "Humidity is floored at zero. In the top five levels it is mostly spectral noise, and "
        "ptend_q0001 is zero or nearly so.",
        "The run starts from rest on 1 January. Its stratosphere is still cooling in the first "
        "two months of train, and train lacks the weeks of the year from 8 January to 1 March.",
        "The climate is too dry: it rains about 2 mm a day in the global mean.",
        "Values are rounded: temperature to 0.0005 K, humidity to 13 mantissa bits, target "
        "tendencies to 7, and the forcing and memory inputs to 4.",
        "The perturbations (1 K and 20 % of humidity) were set so that a small network can learn "
        "the targets, not from observations.",
    ],
    splits={
        "train": "Days 60 to 371 of the run (2 March to 7 January). Every 12th day gives a window "
        "of 16 consecutive steps, and each of the rest two snapshots. Each window or snapshot has "
        "32 columns of its own, one at each latitude.",
        "val": "Days 374 to 389 (10 to 25 January), sampled like train.",
        "test": "Days 392 to 431 (28 January to 8 March): one snapshot a day of the same 192 "
        "columns, 6 at each latitude.",
        "rollout": "16 columns from pole to pole, at every step of the first 30 test days.",
    },
)


@dataclass(frozen=True)
class Visit:
    """Columns that are sampled at some steps, counted from the start of the run."""

    steps: range
    columns: NDArray[np.int64]


def restart_file(folder: Path, day: int) -> Path:
    return folder / f"day-{day:03d}.npz"


def simulate(host: SpeedyModel, folder: Path, days: int) -> None:
    """Run the reference from rest, with a restart file each day. Resumes from the last one."""
    done = max((day for day in range(days + 1) if restart_file(folder, day).exists()), default=0)
    state = host.load(restart_file(folder, done)) if done else host.initial_state()
    with progress("simulating days", days - done) as advance:
        for day in range(done + 1, days + 1):
            for _ in range(host.steps_per_day):
                state = host.step(state, host.reference_physics(state))
            if not np.isfinite(state.present["state_t"]).all():
                raise SystemExit(f"The reference run is not finite on day {day}.")
            host.save(state, restart_file(folder, day))
            advance(1)


def plan(host: SpeedyModel) -> dict[str, list[Visit]]:
    """When and where each split is sampled."""
    rows = np.arange(len(np.unique(host.latitude)))
    around, per_day = host.latitude.size // rows.size, host.steps_per_day
    random = np.random.RandomState(0)  # the one generator whose stream NumPy never changes

    def columns(row: NDArray[np.int64], turn: NDArray[np.floating]) -> NDArray[np.int64]:
        return np.sort(((turn % 1 * around).astype(np.int64) * rows.size + row).ravel())

    def roaming(days: range) -> Iterator[Visit]:
        # Snapshots give independent samples; windows serve training through several steps.
        for day in days:
            is_window = (day - days.start) % 12 == 6
            for first, count in [(0, WINDOW_STEPS)] if is_window else [(0, 1), (2, 1)]:
                start = day * per_day + first
                yield Visit(range(start, start + count), columns(rows, random.rand(rows.size)))

    start, stop = TEST.start * per_day, TEST.stop * per_day
    shifts = np.arange(TEST_COLUMNS_PER_ROW)[:, None] / TEST_COLUMNS_PER_ROW
    few = np.arange(ROLLOUT_COLUMNS)
    few_rows = ((few + 0.5) * rows.size / ROLLOUT_COLUMNS).astype(np.int64)
    every_step = range(start, start + ROLLOUT_DAYS * per_day + 1)
    return {
        "train": list(roaming(TRAIN)),
        "val": list(roaming(VAL)),
        "test": [Visit(range(start, stop, per_day), columns(rows, rows * GOLDEN_TURN + shifts))],
        "rollout": [Visit(every_step, columns(few_rows, few * GOLDEN_TURN))],
    }


def revisit(host: SpeedyModel, folder: Path, steps: Iterable[int]) -> Iterator[Fields]:
    """The inputs and targets of the whole grid at each of the ascending `steps`."""
    state = None
    for step in steps:
        day = step // host.steps_per_day
        if state is None or state.steps < day * host.steps_per_day:
            state = host.load(restart_file(folder, day))
            targets = host.reference_physics(state)
        while state.steps < step:
            state = host.step(state, targets)
            targets = host.reference_physics(state)
        yield host.inputs(state) | targets


def sample(host: SpeedyModel, folder: Path, name: str, visits: list[Visit]) -> xr.Dataset:
    """One split, on (time, column[, level])."""
    steps = [step for visit in visits for step in visit.steps]
    columns = np.stack([visit.columns for visit in visits for _ in visit.steps])
    records = []
    with progress(f"sampling {name}", len(steps)) as advance:
        for fields, chosen in zip(revisit(host, folder, steps), columns, strict=True):
            records.append({key: values[chosen] for key, values in fields.items()})
            advance(1)
    times = np.datetime64(START, "s") + np.array(steps) * np.timedelta64(TIME_STEP, "s")
    dataset, variables = xr.Dataset(coords={"time": times}), get_task(CARD.task).variables
    for key in records[0]:
        values = np.stack([record[key] for record in records])
        dims = ("time", "column", "level")[: values.ndim]
        dataset[key] = (dims, values, {"units": variables[key].units})
    places = {
        "latitude": host.latitude,
        "longitude": host.longitude,
        "area": host.area * EARTH_RADIUS**2,
    }
    if len(visits) > 1:
        return dataset.assign_coords(
            {key: (("time", "column"), values[columns]) for key, values in places.items()}
        )
    fixed = {key: ("column", values[columns[0]]) for key, values in places.items()}
    return dataset.assign_coords({**fixed, "column": columns[0]})


def write(host: SpeedyModel, splits: dict[str, xr.Dataset], out: Path) -> None:
    """Write the store, and the card that pins it."""
    sources = {name: SplitSource.of(dataset) for name, dataset in splits.items()}
    source = Source(CARD.description(), host.grid, sources)
    found = write_store(source, out / "data.zarr", overwrite=True, compact=True).metadata
    card = CARD.model_copy(update={"fingerprint": found.fingerprint, "regimes": found.regimes})
    write_text(out / "card.yaml", to_yaml(card))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, required=True, help="folder for the restart files")
    parser.add_argument("--out", type=Path, required=True, help="folder for the store and card")
    args = parser.parse_args()
    host = SpeedyModel()
    simulate(host, args.work, TEST[-1])
    splits = {name: sample(host, args.work, name, visits) for name, visits in plan(host).items()}
    write(host, splits, args.out)


if __name__ == "__main__":
    main()
