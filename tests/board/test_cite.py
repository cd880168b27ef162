import shlex

import pytest
import yaml

from site_boards import add, coupled, result
from subgridbench.board.cite import bibtex, commands
from subgridbench.board.entry import Card, Entry
from subgridbench.locations import content
from subgridbench.results.result import Result
from tex import compiled, needs_tex

ODD = r"λ-net {v2 50% & $\input{x}$ _#"


def odd_entry():
    card = Card(authors=["Zoë O'Neill", "Rain and Snow Lab", "李"], link="https://example.org/a_b")
    return Entry(name=ODD, card=card, result=result(0.5, data="my data; rm x"))


def shipped(place):
    return Entry.load(content("leaderboard") / "results" / f"{place}.json")


def test_a_shipped_entry_is_cited_with_its_dataset_s_paper_and_its_own_commands(cli):
    text = cli("cite", content("leaderboard") / "results/climsim-lite/standard/mlp.json")[1]
    assert all(key in text for key in ("{mlp-climsim-lite-standard,", "yu2023", "{subgridbench-"))
    simulated = bibtex(shipped("climsim-mini/standard/mlp"))
    assert ("climsim-mini (simulated)" in simulated, "yu2023" in simulated) == (True, False)
    lines = commands(shipped("climsim-lite/standard/rnn-best"))
    assert "subgridbench data prepare climsim-lite\n" in lines
    assert "train rnn --data climsim-lite --track standard --size best --seed 0 --out" in lines


def test_what_an_entry_does_not_record_is_a_placeholder(tmp_path, cli):
    add(tmp_path, "a", coupled(result(0.5, task="climsim", track="v1"), 0.5, protocol="year"))
    text = cli("cite", "a", "--board", tmp_path, "--reproduce")[1]
    assert "couple MODEL --data DATA --track v1 --split test --host toy --protocol year" in text
    assert "# MODEL is the model with the hash" in text
    assert " train " not in text


def test_the_references_are_those_of_the_citation_file():
    works = yaml.safe_load((content("datasets").parent / "CITATION.cff").read_bytes())["references"]
    text = (content("datasets") / "references.yaml").read_text(encoding="utf-8")
    for work in (work for work in works if work["type"] != "software"):
        assert work["title"].replace('"', "``", 1).replace('"', "''") in text


@pytest.mark.exhaustive
def test_the_commands_give_the_entry_s_skill_again(tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    entry = shipped("aquaplanet-mini/standard/linear")
    for line in commands(entry).splitlines():
        if words := shlex.split(line, comments=True):
            assert cli(*words[1:])[0] == 0
    assert Result.load("result.json").skill.value == pytest.approx(entry.result.skill.value, 1e-4)


@needs_tex
def test_the_bibtex_compiles_whatever_the_names(tmp_path):
    entries = [odd_entry(), shipped("climsim-lite/standard/mlp")]
    parts = dict.fromkeys(part for entry in entries for part in bibtex(entry).split("\n\n"))
    unique = {part.partition(",")[0]: part for part in parts}
    (tmp_path / "own.bib").write_text("\n".join(unique.values()), encoding="ascii")
    compiled(r"\nocite{*}\bibliographystyle{unsrt}\bibliography{own}", tmp_path, bibtex=True)
    listed = (tmp_path / "paper.bbl").read_text()
    assert listed.count(r"\bibitem") == len(unique)
    assert "Rain and Snow Lab" in " ".join(listed.split())
