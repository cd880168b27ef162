"""Make the climatology runs that ship with a named dataset, which the online skill is measured by.

python -m scripts.board.climatology_runs DATA [SPLIT...]

Run it after a host's version has changed. Runs that are there already are kept.
"""

import sys

from subgridbench.atomic import write_text
from subgridbench.coupled.climatology import climatology_run, shipped_file
from subgridbench.coupled.protocol import MONTH, season_starts
from subgridbench.coupled.registry import SPLITS, set_up
from subgridbench.data.store import open_store

if __name__ == "__main__":
    store = open_store(sys.argv[1])
    for split in sys.argv[2:] or SPLITS:
        world = set_up(store, split)
        key = (store.metadata.fingerprint, world.host.name, world.host.version, split)
        for start in season_starts(world):
            ended = climatology_run(world, store, start, MONTH)
            write_text(shipped_file(*key, start), ended.model_dump_json() + "\n")
            print(split, start, ended.errors(MONTH, running=True))
