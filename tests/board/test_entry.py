import json

import jsonschema
import pytest
from referencing import Registry, Resource

import subgridbench as sb
from entries import put
from subgridbench.board.entry import MAX_ENTRY_BYTES, Card, Entry, schema_text, slug_of
from subgridbench.locations import content
from synthetic import Function, relaxation


@pytest.fixture(scope="module")
def result(toy):
    return sb.evaluate(Function(relaxation), toy, only="offline")


def test_an_entry_meets_the_published_schema_and_reads_back(result, tmp_path):
    own, other = (
        (content("leaderboard") / f"{n}.schema.json").read_text() for n in ("entry", "result")
    )
    assert own == schema_text(), "run `make schema`"
    registry = Registry().with_resource(
        "result.schema.json", Resource.from_contents(json.loads(other))
    )
    validator = jsonschema.Draft202012Validator(json.loads(own), registry=registry)
    file = put(tmp_path, result, "Réseau 2", authors=["A. Ångström"], link="https://example.org")
    assert file == tmp_path / "results" / "toy" / "standard" / "reseau-2.json"
    data = json.loads(file.read_text())
    validator.validate(data)
    assert Entry.load(file).result.to_dict() == result.to_dict()
    assert Entry.load(file).card.authors == ["A. Ångström"]
    del data["result"]["skill"]
    assert not validator.is_valid(data)


@pytest.mark.parametrize(
    ("name", "slug"),
    [
        ("../../etc/passwd", "etc-passwd"),
        ("<script>alert(1)</script>", "script-alert-1-script"),
        ("net.py:Model", "net.py-model"),
        ("CON", "_con"),
        ("-rf .", "rf"),
        ("x" * 100, "x" * 80),
    ],
)
def test_a_name_becomes_a_safe_file_name(name, slug):
    assert slug_of(name) == slug


@pytest.mark.parametrize(
    "link",
    ["javascript:alert(1)", "file:///etc", "https://", "https://a b", "https://a\n", "a.org"],
)
def test_a_link_is_on_the_web_or_the_hub(result, link):
    for key in ("link", "model_url"):
        with pytest.raises(sb.UserError, match=f"{key}: must start with https://"):
            Card.of(result, **{key: link})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"status": "retrained"}, "status: unknown key"),
        ({"card": {"status": "retrained"}}, "card.status: unknown key"),
        ({"name": "?"}, r"a\.json: The name '\?' needs"),
        ({"format_version": 2}, "Upgrade"),
        ({"name": "a\x1b[2J"}, "printable"),
        ({"name": "a" * MAX_ENTRY_BYTES}, "limit of 4 MiB"),
    ],
)
def test_a_bad_entry_is_refused_by_name(result, tmp_path, change, message):
    file = put(tmp_path, result, "a")
    file.write_text(json.dumps(json.loads(file.read_text()) | change))
    with pytest.raises(sb.UserError, match=message):
        Entry.load(file)


def test_pasted_text_is_kept_as_it_reads(result):
    card = Card.of(result, authors=[" Re\u0301my\u00a0X ", "\u0639\u0644\u06cc\u200c\u0631"])
    assert card.authors == ["R\u00e9my X", "\u0639\u0644\u06cc\u200c\u0631"]
