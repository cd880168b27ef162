"""Put the host's own physics on the board, as the rival that a learned scheme has to beat.

python -m scripts.board.host_physics [DATA...]

The dataset lacks this baseline's inputs, so its folder is made here and not by `train`.
"""

import shutil
import sys

import subgridbench as sb
from subgridbench.board.entry import Card, Entry, write_entry
from subgridbench.coupled.registry import find_host
from subgridbench.coupled.views import with_sums
from subgridbench.data.store import open_store
from subgridbench.locations import content
from subgridbench.models.card import CODE_FILE
from subgridbench.models.loading.folder import SHIPPED, ModelFolder, write_card
from subgridbench.tasks.definition import HOST_PHYSICS

DATASETS = ("aquaplanet-mini", "nonlocal-mini")
NOTES = "The coarse host under its own physics. A learned scheme is useful only if it does better."


def ship(data):
    store, folder = open_store(data), content("baselines") / HOST_PHYSICS / SHIPPED / data
    shutil.rmtree(folder, ignore_errors=True)
    offered, folder = with_sums(store, find_host(store).steady_inputs), folder / HOST_PHYSICS
    sb.train(HOST_PHYSICS, offered, out=folder, track=HOST_PHYSICS)
    card = ModelFolder.find(folder).card
    write_card(folder, card.model_copy(update={"architecture": HOST_PHYSICS}))
    (folder / CODE_FILE).unlink()


if __name__ == "__main__":
    for data in sys.argv[1:] or DATASETS:
        ship(data)
        result = sb.couple(HOST_PHYSICS, data, protocol="month")
        card = Card.of(result, licence="Apache-2.0", baseline=HOST_PHYSICS, notes=NOTES)
        entry = Entry(name=HOST_PHYSICS, card=card, result=result)
        print(write_entry(entry, content("leaderboard"), overwrite=True))
