"""The commands that reproduce an entry, and the BibTeX that cites it."""

import re
import shlex
import unicodedata
from functools import cache, lru_cache

from pylatexenc.latexencode import UnicodeToLatexEncoder

from subgridbench.board.entry import Entry, slug_of
from subgridbench.data.metadata import Card, card_names, read_card
from subgridbench.documents import Document, read_yaml
from subgridbench.locations import content
from subgridbench.results.result import Result
from subgridbench.results.stability import HOST_SPLIT

_CONTRIBUTORS = "{The subgridbench contributors}"
_ENCODER = UnicodeToLatexEncoder(
    unknown_char_policy=lambda sign: f"[U+{ord(sign):04X}]", unknown_char_warning=False
)


class _Reference(Document):
    tasks: list[str] = []
    datasets: list[str] = []
    bibtex: str


class _References(Document):
    references: list[_Reference]


@cache
def _references() -> list[_Reference]:
    return read_yaml(content("datasets") / "references.yaml", _References).references


@cache
def _card(dataset: str) -> Card | None:
    return read_card(dataset) if dataset in card_names() else None


def _one_line(text: str) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def _command(*words: object, **options: object) -> str:
    """An option that is None or False is left out, and one that is True is a switch."""
    given = [str(word) for word in words]
    for name, value in options.items():
        if value is not None and value is not False:
            given += [f"--{name.replace('_', '-')}", *[str(value)] * (value is not True)]
    return shlex.join(["subgridbench", *map(_one_line, given)])


def _release(result: Result) -> str:
    commit = f", commit {result.harness_commit[:12]}" if result.harness_commit else ""
    edited = " with changes" * (result.harness_commit or "").endswith("-modified")
    return f"{result.harness_version}{commit}{edited}"


def commands(entry: Entry) -> str:
    """Shell lines. What the entry does not record is a word in capitals, with a comment."""
    result, about = entry.result, entry.result.dataset
    comments, lines = [f"It was scored with subgridbench {_release(result)}."], []
    card, data = _card(about.name), about.name
    if card is None or card.fingerprint not in (None, about.fingerprint):
        data += " (simulated)" * about.simulated
        comments.append(f"DATA is the dataset {data} with the fingerprint {about.fingerprint}.")
        data = "DATA"
    elif card.source:
        lines.append(_command("data", "prepare", data))
    model = "MODEL"
    if training := _training(entry, data):
        model = f"runs/{slug_of(entry.name)}"
        lines.append(f"{training} --out {model}")
        comments.append("Training on other hardware gives slightly different weights.")
    else:
        kind = "file of predictions" if result.model.kind == "predictions" else "model"
        kind = f"set of {len(result.seeds)} seeds" if result.seeds else kind
        origin = f", from {entry.card.model_url}" if entry.card.model_url else ""
        comments.append(f"MODEL is the {kind} with the hash {result.model.sha256}{origin}.")
    lines += _scoring(result, model, data)
    return "\n".join([*(f"# {_one_line(text)}" for text in comments), *lines])


def _training(entry: Entry, data: str) -> str | None:
    result, trained = entry.result, entry.result.model.trained
    if not (entry.card.baseline and trained and trained.fingerprint == result.dataset.fingerprint):
        return None
    seeds = [seed.seed for seed in result.seeds]
    if seeds != list(range(trained.seed, trained.seed + len(seeds))):
        return None
    return _command(
        "train", entry.card.baseline, data=data, track=trained.track, size=trained.size,
        seed=trained.seed, seeds=len(seeds) or None,
    )  # fmt: skip


def _scoring(result: Result, model: str, data: str) -> list[str]:
    about, stability, lines = result.dataset, result.stability, []
    where = {"data": data, "track": about.track, "split": about.split}
    partial = bool(result.variables) and result.skill.value is None and not result.non_finite
    if result.model.kind == "predictions":
        return [_command("score", model, **where, partial=partial, out="result.json")]
    held = {"offline": result.variables, "stability": stability, "speed": result.speed}
    run = stability.coupled if stability else None
    if result.variables or not run:
        lines.append(
            _command(
                "evaluate", model, **where,
                only=",".join(part for part, section in held.items() if section) or None,
                batch_size=result.model.noise_batch_size, partial=partial,
                host_columns=bool(stability and stability.decisive.split == HOST_SPLIT),
                out="result.json",
            )
        )  # fmt: skip
    if online := result.online:
        how = {"host": online.host, "protocol": online.protocol}
        lines.append(_command("couple", model, **where, **how, out="coupled.json"))
    elif run:
        lines.append(_command("couple", model, **where, days=run.days, out="coupled.json"))
    return lines


@lru_cache(maxsize=256)  # the encoder is slow, and entries share most of their words
def _latex(text: str) -> str:
    """BibTeX counts even escaped braces, so they are spelt out."""
    encoded = (_ENCODER.unicode_to_latex(part) for part in re.split("([{}])", _one_line(text)))
    braces = {r"\{": r"{\textbraceleft}", r"\}": r"{\textbraceright}"}
    return "".join(braces.get(part, part) for part in encoded)


def _misc(key: str, **fields: str | None) -> str:
    plain = unicodedata.normalize("NFKD", key).encode("ascii", "ignore").decode()
    lines = [f"  {name} = {{{value}}}," for name, value in fields.items() if value]
    return "\n".join([f"@misc{{{re.sub(r'[^A-Za-z0-9.]+', '-', plain).lower()},", *lines, "}"])


def _author(name: str) -> str:
    """In braces if BibTeX would take it for several people."""
    several = name.count(",") > 1 or name.endswith(",") or re.search(r"\band\b", name, re.I)
    return f"{{{_latex(name)}}}" if several else _latex(name)


def bibtex(entry: Entry) -> str:
    """For the model, the dataset with its papers, and the release that scored it."""
    result, about, card = entry.result, entry.result.dataset, entry.card
    year, named = _latex(result.created[:4]), _card(about.name)
    data = about.name + " (simulated)" * about.simulated
    link = card.link or card.model_url
    model = _misc(
        f"{entry.name}-{about.name}-{entry.track}",
        author=" and ".join(map(_author, card.authors)) or (card.baseline and _CONTRIBUTORS),
        title=f"{{{_latex(entry.name)}}}",
        year=year,
        url=link and re.sub(r"[{}\\]", lambda sign: f"%{ord(sign[0]):X}", link),
        note=_latex(
            f"Scored with subgridbench on {data}, track {entry.track}. "
            f"Model hash {result.model.sha256[:12]}"
        ),
    )
    dataset = _misc(
        f"{about.name}-{about.fingerprint[:8]}",
        author=(named and about.simulated and _CONTRIBUTORS) or None,
        title=f"{{{_latex(f'The dataset {data}')}}}",
        howpublished=_latex(named.provenance) if named and not about.simulated else None,
        note=_latex(f"subgridbench fingerprint {about.fingerprint[:12]}"),
    )
    papers = [
        each.bibtex.strip()
        for each in _references()
        if about.task in each.tasks or about.name in each.datasets
    ]
    release = _misc(
        f"subgridbench-{result.harness_version}",
        author=_CONTRIBUTORS,
        title="{subgridbench}",
        year=year,
        note=_latex(f"Version {_release(result)}"),
    )
    return "\n\n".join([model, dataset, *papers, release])
