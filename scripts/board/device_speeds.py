"""Record the speed of every baseline on one device, with no network. `make gpu-speed` runs this."""

import argparse
import sys
import time
from pathlib import Path

import subgridbench as sb
from subgridbench.data.store import open_store
from subgridbench.locations import scratch_folder
from subgridbench.models.device import resolve_device
from subgridbench.models.loading.folder import ModelFolder, baseline_names
from subgridbench.report.speed_tables import headlines

DATA = "climsim-mini"
SWEEP = {
    "backends": ["eager", "torchscript"],
    "precisions": ["fp32", "fp16"],
    "batch_sizes": [384, 21_600],
    "seconds": 0.1,
}


def weights(name, folder, device):
    """The shipped weights, or else a few steps of training: speed does not depend on skill."""
    store, baseline = open_store(DATA), ModelFolder.find(name)
    found = (baseline.shipped(store.metadata.fingerprint, track) for track in store.tracks)
    return next(filter(None, found), None) or sb.train(
        name, store, out=folder / name, device=device, max_steps=3
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    networks = [n for n in baseline_names() if n not in ("conventional", "host-physics")]  # CPU
    parser.add_argument("names", nargs="*", default=networks, help="default: all")
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--history", type=Path, default=Path("leaderboard/speed"))
    parser.add_argument("--record", action="store_true")
    parser.add_argument("--check", action="store_true")
    parser.add_argument("--minutes", type=float, default=7, help="start no model after this long")
    options = vars(parser.parse_args())
    names, end = options.pop("names"), time.monotonic() + 60 * options.pop("minutes")
    try:
        resolve_device(options["device"])
    except sb.UserError as error:
        parser.error(str(error))
    failed = []
    with scratch_folder() as folder:
        for name in names:
            try:
                if time.monotonic() > end:
                    raise sb.UserError("No time is left. Raise --minutes.")
                model = weights(name, folder, options["device"])
                report = sb.measure_speed(model, DATA, **SWEEP, **options)
            except sb.UserError as error:
                print(f"{name}: {error}")
                failed.append(name)
                continue
            print(f"{name}: {headlines(report).get('Fastest', 'no usable timing')}")
            print(*(f"  {warning}\n" for warning in report.warnings), sep="", end="")
            if not report.passed or "Fastest" not in headlines(report):
                failed.append(name)
    sys.exit(f"Slower than before, or not timed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
