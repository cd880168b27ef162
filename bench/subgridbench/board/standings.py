"""A board's entries as ranked tables: offline for each dataset and track, and online for each
dataset and protocol. They are made from the entries' summaries, without torch."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from subgridbench.board.columns import EntryColumns
from subgridbench.board.entry import RESULTS, Entry, entry_files
from subgridbench.board.online_ranking import Contest, Placing, online_order, placings
from subgridbench.board.outline import outline_of
from subgridbench.board.ranking import ranks
from subgridbench.board.status import Status, Verification, verification_of
from subgridbench.board.summary import Summary, summarise, summary_of
from subgridbench.coupled.scorecard import scorecard
from subgridbench.data.pins import pin_of
from subgridbench.errors import UserError
from subgridbench.locations import cache, content, is_installed
from subgridbench.progress import progress
from subgridbench.scoring.crps import derived_crps_skill
from subgridbench.scoring.seeds import Scatter, spread_among
from subgridbench.scoring.skill import with_current_intervals


@dataclass(frozen=True)
class Row:
    summary: Summary
    file: Path
    id: str
    """DATASET/TRACK/SLUG. It is unique on the board, and safe in an address and as a path."""
    verification: Verification | None
    rank: int | None = None
    """Offline, within its dataset and track."""
    tied: bool = False
    unranked: list[str] = field(default_factory=list)
    """The reasons that it has no offline rank."""
    online: Placing = field(default_factory=Placing)

    @property
    def slug(self) -> str:
        return self.id.rpartition("/")[2]

    @property
    def columns(self) -> EntryColumns:
        return self.summary.columns

    @property
    def entry(self) -> Entry:
        """Read whole from its file. Its intervals and scorecard are worked out again."""
        entry = Entry.load(self.file)
        result = with_current_intervals(entry.result)
        if result.online:
            result.online = scorecard(result.online, result.skill.value, result.model.faults)
        return entry.model_copy(update={"result": result})

    @property
    def status(self) -> Status:
        return self.verification.status if self.verification else "self-reported"

    @property
    def flag(self) -> str | None:
        """Why the entry is suspected of having learned the public test set."""
        fresh = self.verification and self.verification.fresh
        return str(fresh) if fresh and fresh.flagged else None


@dataclass(frozen=True)
class _Table:
    dataset: str
    simulated: bool
    rows: list[Row]

    @property
    def label(self) -> str:
        """The dataset's name, as it is shown."""
        return self.dataset + (" (simulated)" if self.simulated else "")


@dataclass(frozen=True)
class Standings(_Table):
    """The rows are by falling offline skill, the unranked last."""

    track: str
    """'undeclared' for predictions that name none."""
    task: str
    fingerprint: str
    """That of the ranked entries."""
    seed_spread: float | None
    """The lead in skill that an entry with one seed needs to beat another, if it is known."""


@dataclass(frozen=True)
class OnlineStandings(_Table):
    """A dataset's first such table also lists its entries that were run under no protocol."""

    contest: Contest


@dataclass(frozen=True)
class Board:
    roots: list[Path]
    """The folders that were read. Each may hold a speed history in speed/."""
    tables: list[Standings]
    """Real data first, and each dataset's default track before its others."""
    online: list[OnlineStandings]
    """Of the datasets on which any entry was coupled under a protocol, in the same order."""
    warnings: list[str]
    """One for each file that could not be used."""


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
    rows, warnings = _read([file for each in roots for file in entry_files(each)])
    datasets: dict[str, list[Row]] = {}
    for row in rows:
        datasets.setdefault(row.summary.dataset.name, []).append(row)
    tables = [table for own in datasets.values() for table in _tables(own)]
    tables.sort(key=_order)
    names = dict.fromkeys(table.dataset for table in tables)
    online = [t for name in names for t in _online([t for t in tables if t.dataset == name])]
    return Board(roots, tables, online, warnings)


def _read(files: Sequence[Path]) -> tuple[list[Row], list[str]]:
    rows: dict[str, Row] = {}
    warnings = []
    with progress("reading entries", len(files)) as advance:
        for file in files:
            advance()
            summary = record = None
            try:
                summary = summary_of(file)
                record = verification_of(file, summary.entry_sha256)
            except (UserError, OSError) as error:
                warnings.append(f"{'A status' if summary else 'An entry'} is left out. {error}")
            if summary:
                place = summary.place
                while place in rows:  # a later release may ship a name that the user took
                    place += "-2"
                rows[place] = Row(summary, file, place, record)
    return list(rows.values()), warnings


def _tables(rows: Sequence[Row]) -> list[Standings]:
    """Those of one dataset."""
    fingerprint = _current_fingerprint([row.summary for row in rows])
    rows = [_with_crps_skill(_with_regimes(row, rows), rows) for row in rows]
    against = [_other_version(row.summary, fingerprint) for row in rows]
    placed = placings([(row.summary, own) for row, own in zip(rows, against, strict=True)])
    tracks: dict[str, list[Row]] = {}
    for row, own, online in zip(rows, against, placed, strict=True):
        shown = replace(row, unranked=[*row.summary.unranked, *own], online=online)
        tracks.setdefault(row.summary.track, []).append(shown)
    return [_standings(own, fingerprint) for own in tracks.values()]


def _current_fingerprint(summaries: Sequence[Summary]) -> str:
    """The one on the dataset's card, or else the one that most entries have, then the newest."""
    newest_first = sorted(summaries, key=lambda summary: summary.created, reverse=True)
    counts = Counter(summary.dataset.fingerprint for summary in newest_first)
    return pin_of(summaries[0].dataset.name).fingerprint or counts.most_common(1)[0][0]


def _other_version(summary: Summary, fingerprint: str) -> list[str]:
    own = summary.dataset.fingerprint
    return [
        f"it was scored on another version of the dataset, with the fingerprint {own[:12]} and "
        f"not {fingerprint[:12]}"
    ] * (own != fingerprint)


def _with_regimes(row: Row, others: Sequence[Row]) -> Row:
    """An entry of the first release borrows climatology's errors from a later one."""
    own = row.summary.dataset
    for peer in others if row.summary.resampled else ():
        data, later = peer.summary.dataset, peer.columns.worst_regime and not peer.summary.resampled
        if later and (data.fingerprint, data.split) == (own.fingerprint, own.split):
            return replace(row, summary=summarise(row.file, peer.entry.result))
    return row


def _with_crps_skill(row: Row, others: Sequence[Row]) -> Row:
    """An entry that is older than that score gets its exact value, but no interval."""
    own = row.summary
    for peer in (other.summary for other in others) if row.columns.crps_note else ():
        data = peer.dataset.fingerprint, peer.dataset.split
        if data == (own.dataset.fingerprint, own.dataset.split) and (
            derived := derived_crps_skill(own.skill, own.crps, peer.climatology_crps)
        ):
            columns = replace(row.columns, crps_skill=derived.value)
            return replace(row, summary=own.model_copy(update={"columns": columns}))
    return row


def by_crps_skill(table: Standings) -> Standings:
    """With its rows by falling CRPS skill. The unranked stay last, and the ranks as they are."""

    def order(row: Row) -> tuple[bool, float]:
        value = row.columns.crps_skill
        return row.rank is None, np.inf if value is None else -value

    return replace(table, rows=sorted(table.rows, key=order))


def _standings(rows: list[Row], fingerprint: str) -> Standings:
    pairings = Counter(row.summary.pairing for row in rows if not row.unranked)
    usual = max(pairings, key=pairings.__getitem__, default=None)
    odd = ["its blocks of time or its targets are not those of the other entries"]
    ranked = [row for row in rows if not row.unranked and row.summary.pairing == usual]
    rest = [
        replace(row, unranked=row.unranked or odd)
        for row in rows
        if row.unranked or row.summary.pairing != usual
    ]
    seeds = [row.summary.seed_skills for row in ranked]
    spread = spread_among(fingerprint, seeds)
    if ranked:
        skills = np.stack([row.summary.skill_and_draws for row in ranked])
        found = ranks(skills, list(map(Scatter.of, seeds)), spread)
        counts = Counter(found)
        ranked = [
            replace(row, rank=rank, tied=counts[rank] > 1)
            for row, rank in zip(ranked, found, strict=True)
        ]
    rows = sorted([*ranked, *rest], key=_row_order)
    first, simulated = rows[0].summary, any(row.summary.dataset.simulated for row in rows)
    dataset = first.dataset
    return Standings(dataset.name, simulated, rows, first.track, dataset.task, fingerprint, spread)


def _online(tables: Sequence[Standings]) -> list[OnlineStandings]:
    """Those of one dataset. The contest with the most entries leads, and then the newest host."""
    rows = [row for table in tables for row in table.rows]
    rows.sort(key=lambda row: online_order(row.summary, row.online))
    counts = Counter(row.online.contest for row in rows if row.online.contest)
    contests = sorted(counts, key=lambda own: (-counts[own], -own.host_version, own))
    dataset, simulated = tables[0].dataset, any(table.simulated for table in tables)
    found: dict[Contest, list[Row]] = {contest: [] for contest in contests}
    for row in rows if contests else ():
        found[row.online.contest or contests[0]].append(row)
    return [OnlineStandings(dataset, simulated, own, contest) for contest, own in found.items()]


def _row_order(row: Row) -> tuple[bool, float, str]:
    skill = row.summary.skill.value
    return row.rank is None, np.inf if skill is None else -skill, row.slug


def _order(table: Standings) -> tuple[bool, str, int]:
    tracks = [*outline_of(table.task).tracks, table.track]
    return table.simulated, table.dataset, tracks.index(table.track)
