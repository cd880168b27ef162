"""Print the tables of docs/hosts.md that set the host's inputs beside ClimSim's own.

python -m scripts.manual.climsim_host_inputs FOLDER

FOLDER holds raw mli and mlo files of consecutive steps. climsim-lite must be prepared.
"""

import sys
from pathlib import Path

import numpy as np
import xarray as xr

from subgridbench.coupled.data import HostData
from subgridbench.coupled.registry import set_up
from subgridbench.data.calendars import to_seconds
from subgridbench.data.store import open_store
from subgridbench.hosts.climsim.archive import TIME_STEP, Archive
from subgridbench.hosts.climsim.dynamics import WATER
from subgridbench.hosts.climsim.host import STATE, TENDENCIES
from subgridbench.hosts.climsim.surface import ALBEDOS, FLUXES, NEEDS, Surface

SUN = ("pbuf_SOLIN", "pbuf_COSZRS")
FORCING = {"state_t_dyn": ["state_t"], "state_q0_dyn": WATER, "state_u_dyn": ["state_u"]}
LAYERS = ((10, 100), (100, 400), (400, 850), (850, 1000))  # hPa


def surface_agreement(store):
    """Fit on the training snapshots, and compare on the others, given their true air."""
    data, names = HostData(store, "test"), (*STATE, *NEEDS, *SUN, "cam_in_OCNFRAC")
    fitted, other = (
        Archive.read(data, names, [step for split in splits for step in data.steps(split).tolist()])
        for splits in (["train"], ["val", "test"])
    )
    surface, true = Surface(fitted, TIME_STEP), other.fields
    own = surface.boundary(other.days) | surface.exchange(other.days, true)[0]
    ocean = true["cam_in_OCNFRAC"] > 0.99
    print("| Input | Mean, host | Mean, ClimSim | RMSE | R², open ocean | R², elsewhere |")
    print("|---" * 6 + "|")
    for name in (*SUN, *FLUXES, *ALBEDOS, "cam_in_ICEFRAC"):
        used = true["pbuf_COSZRS"] > 0.05 if name in ALBEDOS else np.ones_like(ocean)
        error = own[name] - true[name]
        means = [own[name][used].mean(), true[name][used].mean(), np.mean(error[used] ** 2) ** 0.5]
        skill = [
            f"{1 - np.mean(error[part] ** 2) / true[name][part].var():.3f}"
            if true[name][part].std() > 0.01
            else ""
            for part in (used & ocean, used & ~ocean)
        ]
        print(f"| `{name}` |", " | ".join([*(f"{x:.3g}" for x in means), *skill]), "|")


def read_steps(folder, like):
    steps, dates = [], []
    for path in sorted(folder.glob("*.mli.*.nc")):
        before, after = (
            xr.load_dataset(path.with_name(path.name.replace("mli", kind)))
            for kind in ("mli", "mlo")
        )
        rates = {
            rate: (after[name] - before[name]) / TIME_STEP for name, rate in TENDENCIES.items()
        }
        steps.append({name: values.values.T for name, values in (dict(before) | rates).items()})
        day, second = path.stem.split(".")[-1].rsplit("-", 1)
        midnight = xr.date_range(day, periods=1, calendar="noleap", use_cftime=True)
        dates.append(to_seconds(midnight)[0][0] + int(second))
    fields = {name: np.stack([step[name] for step in steps]) for name in steps[0]}
    return Archive(
        np.array(dates) // TIME_STEP, fields, like.latitude, like.longitude, like.area, like.grid
    )


def forcing_agreement(store, folder):
    """Start from the second step, and drive the host with the true tendencies."""
    host = set_up(store).host
    steps = read_steps(folder, host)
    state, own, true = host.after_snapshot(steps, 1), [], []
    for time in range(2, len(steps.steps)):
        last, now = steps.snapshot(time - 1), steps.snapshot(time)
        rest = {n: (now[n] - last[n]) / TIME_STEP - last[rate] for n, rate in TENDENCIES.items()}
        true.append([sum(rest[name] for name in names) for names in FORCING.values()])
        own.append(list(host.inputs(state, FORCING).values()))
        state = host.step(state, now)
    pressure = host.grid.nominal_pressure / 100
    print(f"\nCorrelation (ratio of standard deviations) over {len(own)} steps\n")
    print("| Forcing |", " | ".join(f"{top} to {bottom} hPa" for top, bottom in LAYERS), "|")
    print("|---" * (len(LAYERS) + 1) + "|")
    for name, made, real in zip(
        FORCING, np.swapaxes(own, 0, 1), np.swapaxes(true, 0, 1), strict=True
    ):
        cells = []
        for top, bottom in LAYERS:
            inside = (top < pressure) & (pressure <= bottom)
            a, b = ((x - x.mean((0, 1)))[..., inside].ravel() for x in (made, real))
            cells.append(f"{np.corrcoef(a, b)[0, 1]:.2f} ({a.std() / b.std():.2f})")
        print(f"| `{name}` |", " | ".join(cells), "|")


if __name__ == "__main__":
    lite = open_store("climsim-lite")
    surface_agreement(lite)
    forcing_agreement(lite, Path(sys.argv[1]))
