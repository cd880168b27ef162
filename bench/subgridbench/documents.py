"""The one reader of the YAML and JSON files that people save or type."""

import codecs
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ConfigDict, ValidationError

from subgridbench.errors import UserError

MAX_YAML_BYTES = 1 << 20
MAX_JSON_BYTES = 64 << 20
MAX_DEPTH = 32
MAX_YAML_VALUES = 200_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

_WIDE = "\u00a0\u202f\u205f\u3000" + "".join(map(chr, range(0x2000, 0x200B)))
_INVISIBLE = "\u200b\u2060\ufeff"
_PLAIN_SPACES = str.maketrans(_WIDE, " " * len(_WIDE), _INVISIBLE)
_SPACE = f"[ {_WIDE}{_INVISIBLE}]"
_LINE = re.compile(
    rf"^({_SPACE}*+(?:-{_SPACE}++)*+(?:[\w.-]++{_SPACE}*+:{_SPACE}++)?)([^\r\n]*)", re.MULTILINE
)
_QUOTED = "\"[^\"]*+\"|'[^']*+'"
_AFTER_VALUE = rf"^(?:{_QUOTED})|(?<!{_SPACE}){_SPACE}++(?=#|$)"

T = TypeVar("T", bound=BaseModel)


class Document(BaseModel):
    """A checked record. An unknown key is an error, so that a misspelt setting cannot pass."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """A pickle from an earlier release lacks the fields that have been added since."""
        super().__setstate__(state)
        for name, field in type(self).model_fields.items():
            if name not in vars(self) and not field.is_required():
                vars(self)[name] = field.get_default(call_default_factory=True)


def encoding_of(start: bytes) -> str:
    """What a file's byte-order mark says, or else UTF-8."""
    return next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8-sig")


def read_text(path: Path, limit: int) -> str:
    if not path.is_file():
        raise UserError(f"{path} is not a file. Check the path.")
    if path.stat().st_size > limit:
        raise UserError(
            f"{path} is over the limit of {limit >> 20} MiB. Check that it is the file."
        )
    raw = path.read_bytes()
    try:
        return raw.decode(encoding_of(raw))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise UserError(f"{path}, line {line}, is not UTF-8 text. Save it as UTF-8.") from None


class _Loader(yaml.SafeLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        problem=f"'{key.value}' is given twice", problem_mark=key.start_mark
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)


# YAML 1.1 reads 1e-3 as text.
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?\d+\.?\d*[eE][-+]?\d+$"), list("-+0123456789")
)


def _with_plain_spaces(text: str) -> str:
    """Text pasted from a web page has non-breaking spaces, which YAML takes for letters.

    They become spaces where they lay out a line, and stay as they are within a value.
    """

    def plain(part: re.Match[str]) -> str:
        quoted = part[0][:1] in ("'", '"')
        return part[0] if quoted else part[0].translate(_PLAIN_SPACES)

    def line(found: re.Match[str]) -> str:
        head, rest = found[1].translate(_PLAIN_SPACES), found[2]
        bracketed = rest[:1] in ("{", "[")
        return head + re.sub(rf"{_QUOTED}|." if bracketed else _AFTER_VALUE, plain, rest)

    return _LINE.sub(line, text) if text != text.translate(_PLAIN_SPACES) else text


def parse_yaml(text: str, origin: object) -> Any:
    try:
        data = yaml.load(_with_plain_spaces(text), _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        fix = "Use spaces, not tabs" if "'\\t'" in str(error.problem) else "Correct the YAML"
        raise UserError(f"{origin}{line}: {error.problem}. {fix}.") from None
    except RecursionError:
        raise _too_deep(origin) from None
    except ValueError as error:  # such as a date with a month 13
        raise UserError(f"{origin} has a bad value ({error}). Correct or quote it.") from None
    except yaml.YAMLError:
        raise UserError(f"{origin} is not readable YAML. Save it as plain UTF-8 text.") from None
    for count, depth in enumerate(_depths(data)):
        if depth > MAX_DEPTH:
            raise _too_deep(origin)
        if count > MAX_YAML_VALUES:
            raise UserError(
                f"{origin} is over the limit of {MAX_YAML_VALUES:,} values. Shorten it."
            )
    return data


def parse_json(text: str | bytes, origin: object) -> Any:
    try:
        data = json.loads(text)
    except RecursionError:
        raise _too_deep(origin) from None
    except ValueError as error:
        raise UserError(f"{origin} is not valid JSON ({error}). Write it again.") from None
    inner = [[data]]
    for _ in range(MAX_DEPTH + 1):
        values = (each.values() if isinstance(each, dict) else each for each in inner)
        inner = [child for part in values for child in part if type(child) in (dict, list)]
    if inner:
        raise _too_deep(origin)
    return data


def _too_deep(origin: object) -> UserError:
    return UserError(
        f"{origin} has lists or keys inside each other beyond the limit of {MAX_DEPTH} levels of "
        "nesting. Check that it is the right file, and flatten it."
    )


def _depths(data: Any, depth: int = 0) -> Iterator[int]:
    yield depth
    children = data.values() if isinstance(data, dict) else data if isinstance(data, list) else ()
    for child in children:
        yield from _depths(child, depth + 1)


def read_yaml(path: Path, kind: type[T]) -> T:
    return validate(parse_yaml(read_text(path, MAX_YAML_BYTES), path), kind, path)


def read_json(path: Path, kind: type[T], limit: int = MAX_JSON_BYTES) -> T:
    return validate(parse_json(read_text(path, limit), path), kind, path)


def validate(data: Any, kind: type[T], origin: object) -> T:
    """`data` as a `kind`, or an error that names the first few bad keys."""
    if not isinstance(data, dict):
        raise UserError(f"{origin} must hold keys with values, such as 'name: value'.")
    for key in ("format_version", "schema_version"):
        field = kind.model_fields.get(key)
        if field and isinstance(data.get(key), int) and data[key] > field.default:
            raise UserError(
                f"{origin} has {key} {data[key]}, and this release reads up to {field.default}. "
                "Upgrade subgridbench."
            )
    try:
        return kind.model_validate(data)
    except ValidationError as error:
        faults = [
            f"{'.'.join(map(str, fault['loc']))}: " * bool(fault["loc"])
            + ("unknown key" if fault["type"] == "extra_forbidden" else fault["msg"])
            for fault in error.errors()[:3]
        ]
        raise UserError(f"{origin}: {'; '.join(faults)}. Correct or remove it.") from None


def to_yaml(document: BaseModel) -> str:
    data = _without_default_nulls(document, document.model_dump(mode="json"))
    return yaml.safe_dump(
        data, sort_keys=False, allow_unicode=True, default_flow_style=None, width=100
    )


def _without_default_nulls(value: Any, data: Any) -> Any:
    """`data`, the dump of `value`, less each null that reading it back would restore."""
    if isinstance(value, BaseModel):
        return {
            key: _without_default_nulls(getattr(value, key), item)
            for key, item in data.items()
            if item is not None or type(value).model_fields[key].default is not None
        }
    if isinstance(value, dict):
        pairs = zip(value.values(), data.items(), strict=True)
        return {key: _without_default_nulls(own, item) for own, (key, item) in pairs}
    return data
