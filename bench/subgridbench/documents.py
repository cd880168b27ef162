"""The one reader of the YAML and JSON files that people save or type."""

import codecs
import inspect
import json
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, TypeVar, Union, get_args, get_origin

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

_TAG = "tag:yaml.org,2002:"
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")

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

    def construct_number(self, node: Any) -> Any:
        """YAML 1.1 reads 010 as 8 and 3:00 as 180. Here one is ten, and the other is text."""
        if ":" in node.value:
            return node.value
        if node.tag == _TAG + "float":
            return self.construct_yaml_float(node)
        digits = node.value.replace("_", "")
        return int(digits) if _NUMBER.fullmatch(digits) else self.construct_yaml_int(node)


class _Dumper(yaml.SafeDumper):
    """Quotes the text that `_Loader` would read as a number."""


for _kind in ("int", "float"):
    _Loader.add_constructor(_TAG + _kind, _Loader.construct_number)
for _class in (_Loader, _Dumper):  # YAML 1.1 reads 1e-3 as text
    _class.add_implicit_resolver(
        _TAG + "float", re.compile(r"^[-+]?\d+\.?\d*[eE][-+]?\d+$"), list("-+0123456789")
    )


def _choices(annotation: Any) -> list[Any]:
    """The types that an annotation allows."""
    if get_origin(annotation) is Annotated:
        return _choices(get_args(annotation)[0])
    if get_origin(annotation) in (Union, UnionType):
        return [choice for part in get_args(annotation) for choice in _choices(part)]
    return [annotation]


def _as_declared(node: yaml.Node, annotation: Any, seen: set[tuple[int, int]]) -> None:
    """Let the key, and not YAML's guess, decide whether a value is a number or text.

    So `name: 012` and `name: no` stay as they were typed, and `latitude: "12"` is a number.
    """
    if (key := (id(node), id(annotation))) in seen:  # an alias may repeat a node without end
        return
    seen.add(key)
    choices = _choices(annotation)
    if isinstance(node, yaml.ScalarNode):
        numeric = int in choices or float in choices
        if numeric and _NUMBER.fullmatch(text := node.value.strip()):
            node.tag, node.value = _TAG + ("int" if text.lstrip("+-").isdigit() else "float"), text
        elif (str in choices and not numeric and node.tag != _TAG + "null") or (
            numeric and bool not in choices and node.tag == _TAG + "bool"
        ):
            node.tag = _TAG + "str"
        return
    for choice in choices:
        origin, arguments = get_origin(choice), get_args(choice)
        if isinstance(node, yaml.SequenceNode):
            children = [(child, arguments[0]) for child in node.value] if origin is list else []
        elif origin is dict:
            children = [(child, arguments[1]) for _, child in node.value]
        else:
            fields = getattr(choice, "model_fields", {})
            named = ((fields.get(str(name.value)), child) for name, child in node.value)
            children = [(child, field.annotation) for field, child in named if field]
        for child, declared in children:
            _as_declared(child, declared, seen)


def _load(text: str, kind: type[BaseModel] | None) -> Any:
    loader = _Loader(text)
    try:
        if (root := loader.get_single_node()) is None:
            return None
        _as_declared(root, kind, set())
        return loader.construct_document(root)
    finally:
        loader.dispose()


def as_arguments(settings: Mapping[str, Any], function: Callable[..., Any]) -> dict[str, Any]:
    """With each quoted number made a number, if the function's default or annotation is one."""
    parameters, arguments = inspect.signature(function).parameters, dict(settings)
    for key, value in settings.items():
        if key in parameters and isinstance(value, str) and _NUMBER.fullmatch(value):
            declared = parameters[key].annotation
            if declared is inspect.Parameter.empty:
                declared = type(parameters[key].default)
            if declared in (int, float, "int", "float"):
                arguments[key] = int(value) if value.lstrip("+-").isdigit() else float(value)
    return arguments


def quoted_numbers(settings: Mapping[str, Any]) -> str:
    """A hint for when free settings make code fail, if some are text that looks like a number."""

    def looks_numeric(value: Any) -> bool:
        if isinstance(value, dict | list):
            return any(map(looks_numeric, value.values() if isinstance(value, dict) else value))
        return isinstance(value, str) and bool(re.fullmatch(r"\s*[-+.]*\d[-+\d.,:eE ]*", value))

    found = [f"{key}: {value!r}" for key, value in settings.items() if looks_numeric(value)]
    return "".join(
        f"{each} is text, not a number. Write it without quotes or leading zeros, as in 64 or 0.5. "
        for each in found[:3]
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


def parse_yaml(text: str, origin: object, kind: type[BaseModel] | None = None) -> Any:
    try:
        data = _load(_with_plain_spaces(text), kind)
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
    return validate(parse_yaml(read_text(path, MAX_YAML_BYTES), path, kind), kind, path)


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
            + f" (it is '{fault['input']!s:.40}')" * fault["type"].endswith("_parsing")
            for fault in error.errors()[:3]
        ]
        raise UserError(f"{origin}: {'; '.join(faults)}. Correct or remove it.") from None


def to_yaml(document: BaseModel) -> str:
    data = _without_default_nulls(document, document.model_dump(mode="json"))
    return yaml.dump(
        data,
        Dumper=_Dumper,
        sort_keys=False,
        allow_unicode=True,
        default_flow_style=None,
        width=100,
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
