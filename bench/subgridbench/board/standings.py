"""A board's entries as ranked tables, one for each dataset and track."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from subgridbench.board.columns import EntrySummary, columns_of
from subgridbench.board.entry import RESULTS, Entry, entry_files
from subgridbench.board.ranking import ranks
from subgridbench.board.status import Status, Verification, verification_of
from subgridbench.data.metadata import card_names, read_card
from subgridbench.errors import UserError
from subgridbench.locations import cache, content, is_installed
from subgridbench.progress import progress
from subgridbench.results.ranked import unranked_reasons
from subgridbench.results.result import Result
from subgridbench.scoring.seeds import seed_spread, skill_scatter
from subgridbench.scoring.skill import is_resampled, skill_and_draws, with_current_intervals
from subgridbench.tasks import get_task


@dataclass(frozen=True)
class Row:
    entry: Entry
    """As it is shown. An older entry's intervals are made again by today's method."""
    file: Path
    slug: str
    """Unique within its table, and safe as a file name."""
    verification: Verification | None
    rank: int | None
    unranked: list[str]
    """The reasons that it has no rank."""
    columns: EntrySummary

    @property
    def status(self) -> Status:
        return self.verification.status if self.verification else "self-reported"

    @property
    def flag(self) -> str | None:
        """Why the entry is suspected of having learned the public test set."""
        fresh = self.verification and self.verification.fresh
        return str(fresh) if fresh and fresh.flagged else None


@dataclass(frozen=True)
class Standings:
    dataset: str
    track: str
    """'undeclared' for predictions that name none."""
    task: str
    simulated: bool
    fingerprint: str
    """That of the ranked entries."""
    rows: list[Row]
    """By falling skill, the unranked last."""
    seed_spread: float | None
    """The lead in skill that an entry with one seed needs to beat another, if it is known."""

    @property
    def label(self) -> str:
        """The dataset's name, as it is shown."""
        return self.dataset + (" (simulated)" if self.simulated else "")


@dataclass(frozen=True)
class Board:
    roots: list[Path]
    """The folders that were read. Each may hold a speed history in speed/."""
    tables: list[Standings]
    """Real data first, and each dataset's default track before its others."""


def local_board() -> Path:
    """Where `submit` writes: leaderboard/ in a clone, and never into an installed package."""
    return cache() / "leaderboard" if is_installed() else content("leaderboard")


def board_roots(root: Path | None) -> list[Path]:
    """`root` alone, or else the shipped board and the user's own."""
    if root is None:
        return list(dict.fromkeys([content("leaderboard"), local_board()]))
    if not (root / RESULTS).is_dir():
        raise UserError(
            f"{root} is not a board: it has no {RESULTS} folder. Check the path, or start a "
            f"board with `subgridbench submit RESULT --board {root}`."
        )
    return [root]


def load_board(root: Path | None = None) -> Board:
    roots = board_roots(root)
    files = [file for each in roots for file in entry_files(each)]
    datasets: dict[str, list[tuple[Path, Entry]]] = {}
    with progress("reading entries", len(files)) as advance:
        for file in files:
            entry = Entry.load(file)
            datasets.setdefault(entry.result.dataset.name, []).append((file, entry))
            advance()
    tables = []
    for name, entries in datasets.items():
        fingerprint = current_fingerprint(name, [entry.result for _, entry in entries])
        peers = {
            _data_of(entry.result): entry.result
            for _, entry in entries
            if entry.result.skill.value is not None and not is_resampled(entry.result)
        }
        for track in dict.fromkeys(entry.track for _, entry in entries):
            own = [e for e in entries if e[1].track == track]
            tables.append(_standings(own, fingerprint, peers))
    return Board(roots, sorted(tables, key=_order))


def pinned_fingerprint(dataset: str) -> str | None:
    return read_card(dataset).fingerprint if dataset in card_names() else None


def current_fingerprint(dataset: str, results: Sequence[Result]) -> str:
    """The one on the dataset's card, or else the one that most results have, then the newest."""
    newest_first = sorted(results, key=lambda result: result.created, reverse=True)
    counts = Counter(result.dataset.fingerprint for result in newest_first)
    return pinned_fingerprint(dataset) or counts.most_common(1)[0][0]


def _pairing(result: Result) -> str:
    """What two results must share to be compared."""
    blocks = result.bootstrap and (result.bootstrap.blocks, result.bootstrap.block_days)
    return repr((blocks, sorted(result.skill.groups.items())))


def _data_of(result: Result) -> tuple[str, str]:
    return result.dataset.fingerprint, result.dataset.split


def _standings(
    entries: Sequence[tuple[Path, Entry]], fingerprint: str, peers: Mapping[tuple[str, str], Result]
) -> Standings:
    rows: list[Row] = []
    slugs, skills = set(), {}
    for file, entry in entries:
        result, slug = entry.result, entry.place.name
        while slug in slugs:  # a later release may ship a name that the user took
            slug += "-2"
        slugs.add(slug)
        reasons = unranked_reasons(result, fingerprint)
        if not reasons and (skill := skill_and_draws(result)) is not None:
            skills[len(rows)] = skill
        elif not reasons:
            reasons = ["its skill does not follow from its sums, so the file was changed"]
        shown = entry.model_copy(update={"result": with_current_intervals(result)})
        columns = columns_of(result, peers.get(_data_of(result)))
        rows.append(Row(shown, file, slug, verification_of(file), None, reasons, columns))
    pairings = {index: _pairing(rows[index].entry.result) for index in skills}
    usual = max(Counter(pairings.values()).items(), key=lambda pair: pair[1], default=("",))[0]
    for index in (index for index, pairing in pairings.items() if pairing != usual):
        del skills[index]
        reason = "its blocks of time or its targets are not those of the other entries"
        rows[index] = replace(rows[index], unranked=[reason])
    results = [rows[index].entry.result for index in skills]
    spread = seed_spread(fingerprint, results)
    if skills:
        found = ranks(np.stack(list(skills.values())), list(map(skill_scatter, results)), spread)
        for index, rank in zip(skills, found, strict=True):
            rows[index] = replace(rows[index], rank=rank)
    rows.sort(key=_row_order)
    first = rows[0].entry
    dataset = first.result.dataset
    simulated = any(row.entry.result.dataset.simulated for row in rows)
    return Standings(dataset.name, first.track, dataset.task, simulated, fingerprint, rows, spread)


def _row_order(row: Row) -> tuple[bool, float, str]:
    skill = row.entry.result.skill.value
    return row.rank is None, np.inf if skill is None else -skill, row.slug


def _order(table: Standings) -> tuple[bool, str, int]:
    tracks = [*get_task(table.task).tracks, table.track]
    return table.simulated, table.dataset, tracks.index(table.track)
