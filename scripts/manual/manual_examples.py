"""Make the manual's pictures and the outputs that its pages show.

A page asks for an output with a comment, and the fenced block after the comment is replaced:

    <!-- output: subgridbench data list -->

A comment that starts with "run:" is a command whose output is not shown.
"""

import argparse
import contextlib
import io
import os
import re
import shlex
import tempfile
from pathlib import Path

import matplotlib as mpl
import numpy as np

import subgridbench as sb
from subgridbench.cli.main import main as subgridbench
from subgridbench.data.store import open_store
from subgridbench.report.figures import STYLE, panels

ROOT = Path(__file__).resolve().parents[2]
IMAGES = ROOT / "docs" / "images"
OUTPUT = re.compile(r"<!-- (run|output): ([^\n]+) -->(?:\n```text\n.*?^```)?", re.DOTALL | re.M)
DAY = 86400


def draw_field(figure, axis, x, levels, values, title, percentile=99):
    limit = np.percentile(np.abs(values), percentile)
    mesh = axis.pcolormesh(x, levels, values.T, vmin=-limit, vmax=limit, cmap="RdBu_r")
    axis.set(title=title, ylabel="pressure (hPa)")
    axis.invert_yaxis()
    figure.colorbar(mesh, ax=axis, extend="both")


def aquaplanet():
    data = sb.open_dataset("aquaplanet-mini", "train")
    column = data.isel(column=int(data.Q1.std("time").mean("level").argmax("column")))
    fields = {
        "input: qT minus its mean (g/kg)": 1000 * (column.qT - column.qT.mean("time")),
        "target: heating Q1 (K/day)": DAY * column.Q1,
        "target: moistening Q2 (g/kg/day)": 1000 * DAY * column.Q2,
    }
    figure, axes = panels(3)
    for axis, (title, field) in zip(axes, fields.items(), strict=True):
        draw_field(figure, axis, np.arange(data.sizes["time"]) / 8, data.level, field.values, title)
        axis.set(xlabel="day")
    return figure


def climsim():
    data, edges = sb.open_dataset("climsim-mini", "train"), np.arange(-90, 91, 10)
    latitude = data.latitude.broadcast_like(data.cam_out_PRECC).transpose("time", "column").values
    bands, centres = np.digitize(latitude, edges[1:-1]), edges[1:] - 5

    def zonal_mean(name):
        values = data[name].values
        return np.stack([values[bands == band].mean(0) for band in range(len(centres))])

    figure, axes = panels(3)
    heating, moistening = DAY * zonal_mean("ptend_t"), 1000 * DAY * zonal_mean("ptend_q0001")
    draw_field(figure, axes[0], centres, data.level, heating, "heating (K/day)", 92)
    draw_field(figure, axes[1], centres, data.level, moistening, "moistening (g/kg/day)", 92)
    axes[2].plot(centres, 1000 * DAY * zonal_mean("cam_out_PRECC"))
    axes[2].set(title="precipitation (mm/day)")
    for axis in axes:
        axis.set(xlabel="latitude")
    return figure


def mesoscale_flux():
    data = sb.open_dataset("mesoscale-flux-mini", "train")
    fluxes = {
        "Q": ("moisture", 1000, "Pa/s g/kg"),
        "T": ("heat", 1, "Pa/s K"),
        "U": ("eastward momentum", 1, "Pa/s m/s"),
        "V": ("northward momentum", 1, "Pa/s m/s"),
    }
    figure, axes = panels(4)
    for axis, (letter, (title, factor, units)) in zip(axes, fluxes.items(), strict=True):
        values = factor * data[f"OMEGA{letter}_Flux"].values
        axis.fill_betweenx(data.level, *np.percentile(values, [5, 95], axis=(0, 1)), alpha=0.25)
        axis.plot(values.mean((0, 1)), data.level)
        axis.axvline(0, color="grey", linewidth=0.6)
        axis.set(title=title, xlabel=units, ylabel="pressure (hPa)")
        axis.invert_yaxis()
    return figure


def nonlocal_stencil():
    samples = sb.TorchDataset("nonlocal-mini", "val", batch_size=1024, normalise=False)
    inputs, targets = next(iter(samples))
    chosen = int(targets["qT_flux"].mean(1).argmax())
    levels = open_store("nonlocal-mini").grid.nominal_pressure / 100
    low = int(np.abs(levels - 850).argmin())
    water, u, v = (inputs[name][chosen, :, :, low].numpy() for name in ("qT", "u", "v"))
    figure, (left, right) = panels(2, height=3)
    places = [-1, 0, 1]
    mesh = left.pcolormesh(places, places, 1000 * water, cmap="YlGn", edgecolors="white")
    left.quiver(places, places, u, v, pivot="middle")
    left.set(title=f"inputs: qT and wind at {levels[low]:.0f} hPa", xticks=places, yticks=places)
    left.set(xlabel="columns to the east", ylabel="columns towards the pole", aspect="equal")
    figure.colorbar(mesh, ax=left, label="g/kg")
    right.plot(1000 * targets["qT_flux"][chosen], levels, marker=".")
    right.set(title="target: upward flux of qT", xlabel="g/m²/s", ylabel="pressure (hPa)")
    right.invert_yaxis()
    return figure


def write_pictures():
    drawings = {
        "aquaplanet": aquaplanet,
        "climsim": climsim,
        "mesoscale-flux": mesoscale_flux,
        "nonlocal": nonlocal_stencil,
    }
    with mpl.rc_context(STYLE):
        for task, draw in drawings.items():
            draw().savefig(IMAGES / f"task-{task}.png", dpi=110)


def printed(command):
    with contextlib.redirect_stdout(io.StringIO()) as text:
        try:
            subgridbench(shlex.split(command)[1:])
        except SystemExit as stop:
            if stop.code:
                raise SystemExit(f"`{command}` failed.") from None
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines()).strip("\n") + "\n"


def filled(found):
    kind, command = found.groups()
    text = printed(command)
    return found[0] if kind == "run" else f"<!-- output: {command} -->\n```text\n{text}```"


def write_outputs(pages):
    """Each page's commands run in order, in an empty folder of the page's own."""
    os.environ["COLUMNS"] = "100"
    for page in pages:
        text = page.read_text(encoding="utf-8")
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            text = OUTPUT.sub(filled, text)
            if page.name == "reading-a-result.md":
                for kind in ("r2_by_level", "rollout"):
                    sb.Result.load("mlp.json").plot(kind).savefig(IMAGES / f"{kind}.png", dpi=110)
        page.write_text(text, encoding="utf-8")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", nargs="*", help="'pictures', or pages. Default: everything.")
    everything = ["pictures", ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    asked = parser.parse_args().what or everything
    if "pictures" in asked:
        write_pictures()
    write_outputs([Path(page).resolve() for page in asked if page != "pictures"])


if __name__ == "__main__":
    main()
