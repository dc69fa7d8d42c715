"""Typed tables of settings, and one clear message for all that is wrong in one."""

import re
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from enum import Enum, auto
from typing import Annotated, Any, TypeVar, get_args

import tomli_w
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    JsonValue,
    ValidationError,
    WrapValidator,
)

from hpcda.errors import InputError, suggest

T = TypeVar("T", bound=BaseModel)

_DATE_FORM = "Write it like 2019-03-29T12:00:00"
_UNQUOTED = {"int_type": r"-?\d+", "float_type": r"-?\d+(\.\d+)?", "bool_type": "true|false"}


def _not_a_number(value: Any) -> Any:
    if str(value).replace(".", "", 1).isdecimal():  # it would be read as seconds since 1970
        raise ValueError(f"{value} is not a date. {_DATE_FORM}")
    return value


def _in_utc(time: datetime) -> datetime:
    return time.astimezone(UTC).replace(tzinfo=None) if time.tzinfo else time


Date = Annotated[datetime, BeforeValidator(_not_a_number), AfterValidator(_in_utc)]


def _fit_for_toml(options: dict[str, JsonValue]) -> dict[str, JsonValue]:
    try:
        tomli_w.dumps(options)
    except TypeError:
        raise ValueError("An option is None, which TOML cannot hold. Leave it out") from None
    return options


Options = Annotated[dict[str, JsonValue], AfterValidator(_fit_for_toml)]


class Table(BaseModel):
    """Settings that cannot change, and that refuse unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Key(Enum):
    """What is declared of a key or a table, as in `cycles: Annotated[int, Key.MAY_CHANGE]`."""

    # In a campaign that has begun. It changes no result, or else what it reads is compared.
    MAY_CHANGE = auto()
    PATH = auto()  # names files, which may move
    NOT_COMPILED = auto()  # campaigns that differ only in such keys can share a compiled model


def keys_marked(table: type[BaseModel], *marks: Key) -> Iterator[str]:
    """The dotted names of the keys and tables that have one of these marks."""
    for name, field in table.model_fields.items():
        if any(mark in field.metadata for mark in marks):
            yield name
        if isinstance(inner := field.annotation, type) and issubclass(inner, BaseModel):
            yield from (f"{name}.{key}" for key in keys_marked(inner, *marks))


def or_else(complaint: str) -> WrapValidator:
    """One complaint about a value that fits no member of a union, in place of one for each."""

    def check(value: Any, validate: Any) -> Any:
        try:
            return validate(value)
        except ValidationError:
            raise ValueError(f"{value!r} {complaint}") from None

    return WrapValidator(check)


def validate(table: type[T], values: Mapping[str, Any], source: str, context: Any = None) -> T:
    """The table with these values. `source` names them in the error."""
    try:
        return table.model_validate(values, context=context)
    except ValidationError as error:
        problems = [_explain(table, problem) for problem in error.errors()]
        separator = "\n  " if len(problems) > 1 else " "
        raise InputError(separator.join([f"In {source}:", *problems])) from None


def parse_date(given: Any, option: str) -> datetime:
    """An option's date, in UTC, read as a config's would be."""
    return validate(_Dated, {"date": str(given)}, option).date


class _Dated(Table):
    date: Date


def _explain(table: type[BaseModel], problem: Mapping[str, Any]) -> str:
    place = problem["loc"]
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in place)[1:]
    if problem["type"] == "extra_forbidden":
        return f"{key} is not a known key. {suggest(key, _candidates(table, place))}"
    if problem["type"] == "missing":
        return f"{key} is missing. Add it."
    if problem["type"] == "value_error":
        return f"{key}{': ' if key else ''}{problem['ctx']['error']}."
    if problem["type"] == "model_type":
        return f"{key} is {problem['input']!r}, but must be a table of keys, such as [{key}]."
    if problem["type"].startswith("datetime"):
        return f"{key} is {problem['input']!r}, which is not a date. {_DATE_FORM}."
    if problem["type"] in _UNQUOTED and _is_quoted(problem["input"], _UNQUOTED[problem["type"]]):
        return f"{key} is the text {problem['input']!r}. Write it without quotes."
    return f"{key} is {problem['input']!r}. {problem['msg'].replace('Input', 'It', 1)}."


def _is_quoted(value: Any, pattern: str) -> bool:
    return isinstance(value, str) and bool(re.fullmatch(pattern, value))


def _candidates(table: type[BaseModel], place: tuple[Any, ...]) -> list[str]:
    """The table's keys that begin with this name; else those elsewhere with it; else its own."""
    keys = _keys(table)
    parent = [part for part in place[:-1] if isinstance(part, str)]
    elsewhere = [key for key in keys if key[-1] == place[-1]]
    beside = [key for key in keys if key[:-1] == parent]
    longer = [key for key in beside if key[-1].startswith(f"{place[-1]}_")]
    return list(dict.fromkeys(".".join(key) for key in longer or elsewhere or beside))


def _keys(annotation: Any) -> list[list[str]]:
    if not (isinstance(annotation, type) and issubclass(annotation, BaseModel)):
        return [key for argument in get_args(annotation) for key in _keys(argument)]
    return [
        [name, *inner]
        for name, field in annotation.model_fields.items()
        for inner in [[], *_keys(field.annotation)]
    ]
