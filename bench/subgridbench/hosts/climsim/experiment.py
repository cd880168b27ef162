"""The coupled run of a ClimSim dataset. Its start, surface and climate all come from the data."""

import numpy as np

from subgridbench.coupled.climate import PRECIPITATION
from subgridbench.coupled.host import Experiment
from subgridbench.coupled.views import with_sums
from subgridbench.data.store import Store
from subgridbench.errors import UserError
from subgridbench.hosts.climsim.archive import YEAR, Archive, chosen_times, read_archive
from subgridbench.hosts.climsim.dynamics import WATER, unit_vectors
from subgridbench.hosts.climsim.host import PROFILES, STATE, TENDENCIES, ClimSimHost
from subgridbench.hosts.climsim.reference import make_reference
from subgridbench.hosts.climsim.surface import NEEDS

CAVEAT = (
    "This host is a small model. It is not E3SM, and no one has yet shown that it predicts how a "
    "model will do in E3SM."
)
READ = (*STATE, *NEEDS, PRECIPITATION)
TIME_STEP = 1200
COLUMNS = (48, 600)
LEAST_SNAPSHOTS = 16
LONGEST_GAP = 62  # days of the year

_LAST_STEP = {
    "state_t_dyn": {"ptend_t": -1.0},
    "state_q0_dyn": {TENDENCIES[name]: -1.0 for name in WATER},
    "state_u_dyn": {"ptend_u": -1.0},
    **{f"{name}_prvphy": {TENDENCIES[name]: 1.0} for name in PROFILES if name != "state_v"},
}
STEADY = _LAST_STEP | {f"tm_{name}": terms for name, terms in _LAST_STEP.items()}
"""The forcing and the earlier tendencies of a column that does not change."""

_LAST_BUILT: dict[str, tuple[Archive, ClimSimHost]] = {}


def datasets() -> list[str]:
    return ["climsim-lite"]


def serves(store: Store) -> bool:
    return {*READ, *TENDENCIES.values()} <= set(store.metadata.variables)


def offered(store: Store) -> Store:
    """The host makes the inputs of the track `expanded`, whether or not the dataset has them."""
    return with_sums(store, STEADY)


def built(store: Store) -> tuple[Archive, ClimSimHost]:
    """The last host is kept, since fitting and compiling one takes some seconds."""
    key = store.metadata.fingerprint
    if key not in _LAST_BUILT:
        _check(store)
        archive = read_archive(store, READ, chosen_times(store, store.metadata.splits))
        _check_coverage(store, archive)
        _LAST_BUILT.clear()
        _LAST_BUILT[key] = archive, ClimSimHost(archive, TIME_STEP)
    return _LAST_BUILT[key]


def set_up(store: Store, days: int, split: str = "test") -> Experiment:
    """A run from the first snapshot of `split`."""
    archive, host = built(store)
    first = [(int(store.split(split).seconds[0]), split, 0)]
    start = host.start(read_archive(store, (*STATE, *TENDENCIES.values()), first), 0)
    mean_targets = {
        name: np.tile(
            np.array(store.metadata.statistics[name].mean, np.float32), (len(host.area), 1)
        )
        for name in (*TENDENCIES.values(), PRECIPITATION)
    }
    mean_targets[PRECIPITATION] = mean_targets[PRECIPITATION][:, 0]
    reference = make_reference(host, archive, start, days, mean_targets)
    return Experiment(host, start, reference, CAVEAT)


def _refusal(store: Store, need: str, found: str) -> UserError:
    return UserError(
        f"The host needs {need}, and {store.label} {found}. Couple on climsim-lite, which takes "
        "any model that was trained on ClimSim's levels."
    )


def _check(store: Store) -> None:
    metadata, split = store.metadata, store.split("test")
    if metadata.time_step != TIME_STEP:
        raise _refusal(store, f"a time step of {TIME_STEP} s", f"has {metadata.time_step:g} s")
    if metadata.calendar not in ("noleap", "365_day"):
        raise _refusal(store, "a year of 365 days", f"has the calendar {metadata.calendar}")
    count, (least, most) = len(split.scored), COLUMNS
    if split.moves or not least <= count <= most:
        found = "has columns that move" if split.moves else f"has {count:,}"
        raise _refusal(store, f"{least} to {most} fixed columns", found)
    for name in metadata.splits:
        other = store.split(name)
        for axis in ("latitude", "longitude"):
            if not np.array_equal(other.array(axis)[:], split.array(axis)[:]):
                raise _refusal(store, "the same columns in every split", f"has others in {name}")


def _check_coverage(store: Store, archive: Archive) -> None:
    days = np.sort(archive.days)
    gap, count = np.diff(days, append=days[0] + YEAR).max(), len(np.unique(days // 1))
    if count < LEAST_SNAPSHOTS or gap > LONGEST_GAP:
        raise _refusal(
            store,
            f"snapshots of {LEAST_SNAPSHOTS} or more days of the year, at most {LONGEST_GAP} days "
            "apart, to fit the seasons",
            f"has {count}, with a gap of {gap:.0f} days",
        )
    points = unit_vectors(*np.meshgrid(np.arange(-85, 90, 10), np.arange(0, 360, 10)))
    nearest = (points @ unit_vectors(archive.latitude, archive.longitude).T).max(-1)
    hole = np.arccos(nearest.min())
    if hole > 1.5 * np.sqrt(4 * np.pi / len(archive.area)):
        found = f"has none within {np.rad2deg(hole):.0f} degrees of some places"
        raise _refusal(store, "columns over the whole globe", found)
