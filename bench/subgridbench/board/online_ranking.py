"""The online ranking: a dataset's entries, across tracks, by the climate that they make."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from math import hypot, inf
from typing import Literal, NamedTuple, get_args

from subgridbench.board.coupled_columns import CoupledColumns
from subgridbench.board.summary import Summary

Standing = Literal["ranked", "unranked", "crashed", "no protocol", "untested"]
"""In the order of a table."""

_NO_PROTOCOL = "its coupled run was made under no protocol"
_UNTESTED = "it has not been run in a host"


class Contest(NamedTuple):
    """What runs on one dataset must share to be ranked together."""

    host: str
    host_version: int
    protocol: str

    def __str__(self) -> str:
        return f"protocol {self.protocol}, host {self.host} version {self.host_version}"


@dataclass(frozen=True)
class Placing:
    standing: Standing = "untested"
    contest: Contest | None = None
    rank: int | None = None
    """Within its contest."""
    tied: bool = False
    unranked: Sequence[str] = (_UNTESTED,)
    """The reasons that it has no rank."""


class Score(NamedTuple):
    value: float
    low: float
    high: float

    def beats(self, other: "Score") -> bool:
        """It leads by more than the root sum of squares of the intervals' facing halves.

        The other's half counts for no more than its own, or an erratic model would tie with all.
        """
        own = self.value - self.low
        return self.value - other.value > hypot(own, min(own, other.high - other.value))


def online_ranks(scores: Sequence[Score]) -> list[int]:
    """1 plus the number that beat each, and never better than that of one with as much skill."""
    losses = [sum(a.beats(b) for a in scores) for b in scores]
    pairs = list(zip(scores, losses, strict=True))
    return [1 + max(lost for other, lost in pairs if other.value >= own.value) for own in scores]


def placings(entries: Sequence[tuple[Summary, Sequence[str]]]) -> list[Placing]:
    """Of one dataset's entries, each with any reason that the board has against it."""
    found = [_placing(summary, against) for summary, against in entries]
    contests: dict[Contest | None, dict[int, Score]] = {}
    for index, (summary, _) in enumerate(entries):
        if found[index].standing == "ranked" and (score := _score(summary.coupled)):
            contests.setdefault(found[index].contest, {})[index] = score
    for contest, scores in contests.items():
        ranks = online_ranks(list(scores.values()))
        counts = Counter(ranks)
        for index, rank in zip(scores, ranks, strict=True):
            found[index] = Placing("ranked", contest, rank, counts[rank] > 1, ())
    return found


def _score(own: CoupledColumns) -> Score | None:
    value, low, high = own.online_skill, own.online_skill_low, own.online_skill_high
    return None if value is None or low is None or high is None else Score(value, low, high)


def _placing(summary: Summary, against: Sequence[str]) -> Placing:
    own = summary.coupled
    if own.online_protocol is None:
        return Placing("no protocol", unranked=[_NO_PROTOCOL]) if own.coupled_outcome else Placing()
    contest = Contest(own.online_host or "", own.online_host_version or 0, own.online_protocol)
    reasons = [*against, *summary.online_unranked]
    if own.coupled_outcome == "crashed":
        return Placing("crashed", contest, unranked=reasons or ["it crashed"])
    if reasons or _score(own) is None:
        return Placing("unranked", contest, unranked=reasons or ["it has no online skill"])
    return Placing("ranked", contest, unranked=())


def online_order(summary: Summary, placing: Placing) -> tuple[int, float, float]:
    """Within a standing: by online skill or by days survived, and then by offline skill."""
    own = summary.coupled
    merit = {
        "ranked": own.online_skill,
        "unranked": own.online_skill if own.online_split == "test" else None,
        "crashed": own.online_days_survived,
        "no protocol": inf if own.coupled_outcome == "survived" else own.coupled_days,
    }.get(placing.standing)
    first, second = (inf if value is None else -value for value in (merit, summary.skill.value))
    return get_args(Standing).index(placing.standing), first, second
