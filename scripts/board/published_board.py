"""Put the networks of leaderboard/published.yaml on the board of climsim-lite.

python -m scripts.board.published_board --out DIR --trust-remote-code [--source FOLDER]
                                        [--stages STAGE...] [--only NAME...] [--protocol year]
                                        [--device cuda --backend cuda-graphs]

Prepare climsim-lite and climsim-consecutive first. The stage `couple` runs the protocol, with the
column tests and the offline skill after a spin-up. `speed` times the network on the CPU, so run it
on an idle machine. `write` makes the entry from those two, as NAME-year for a year. DIR keeps their
results, and the same command goes on where it stopped, even within a coupled run. Delete a file
there to measure again.
"""

import argparse
import sys
from pathlib import Path

import subgridbench as sb
from subgridbench.board.submit import submit
from subgridbench.coupled.protocol import PROTOCOLS
from subgridbench.coupled.registry import find_host
from subgridbench.data.store import open_store
from subgridbench.locations import content
from subgridbench.models.loading.load import load
from subgridbench.models.loading.published import publications, published_names
from subgridbench.progress import notice

COUPLED, CONSECUTIVE = "climsim-lite", "climsim-consecutive"
STAGES = ("couple", "speed", "write")
NOTES = (
    "Entered by subgridbench's maintainers: these are our measurements, not its authors' claims. "
    "It was trained on the full archive, and the baselines on climsim-lite's 32 steps."
)


def stored(path, model, data):
    """The result of an earlier call, if it is of this model, dataset and version of the host."""
    if not path.exists():
        return None
    result, store = sb.Result.load(path), open_store(data)
    made_from = result.model.sha256, result.dataset.fingerprint
    same_host = not result.online or result.online.host_version == find_host(store).version
    return result if same_host and made_from == (model.sha256, store.metadata.fingerprint) else None


def enter(publication, name, out, stages, board, protocol, device, backend, **loading):
    model, network = load(name, **loading), publication.networks[name]
    entry = name if protocol == "month" else f"{name}-{protocol}"
    runs, timing = out / f"{entry}.couple.json", out / f"{name}.speed.json"
    if "couple" in stages and not stored(runs, model, COUPLED):
        sb.couple(model, COUPLED, protocol=protocol, device=device, backend=backend).save(runs)
    if "speed" in stages and not stored(timing, model, CONSECUTIVE):
        sb.evaluate(model, CONSECUTIVE, only="speed").save(timing)
    if "write" not in stages:
        return
    if not (result := stored(runs, model, COUPLED)):
        raise sb.UserError(f"{name} has no current coupled runs. Run the stage `couple` first.")
    if timed := stored(timing, model, CONSECUTIVE):
        result.speed = timed.speed
        result.reasons.pop("speed", None)
    card = publication.model_dump(exclude={"networks"})
    card |= {"model_url": network.address, "notes": NOTES}
    file = submit(result, name=entry, card=card, layout=network.layout, root=board, overwrite=True)
    notice(f"Wrote {file}")


def enter_all(out, only, **settings):
    if absent := set(only) - set(published_names()):
        raise sb.UserError(f"No network is named {', '.join(sorted(absent))}. Check --only.")
    out.mkdir(parents=True, exist_ok=True)
    for publication in publications():
        for name in (name for name in publication.networks if name in only or not only):
            notice(name)
            enter(publication, name, out, **settings)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--stages", nargs="+", choices=STAGES, default=STAGES)
    parser.add_argument("--only", nargs="+", metavar="NAME", default=())
    parser.add_argument("--protocol", choices=PROTOCOLS, default="month")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--backend", default="eager")
    parser.add_argument("--trust-remote-code", action="store_true", help="They are programs.")
    parser.add_argument("--source", type=Path, help="A folder with copies of the files.")
    parser.add_argument("--board", type=Path, default=content("leaderboard"))
    try:
        enter_all(**vars(parser.parse_args()))
    except sb.UserError as error:
        notice(f"Error: {error}")
        sys.exit(2)
