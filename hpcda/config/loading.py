"""From a TOML file or a preset's name, and `--set` overrides, to a validated config."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import tomli_w

from hpcda.config.plain import plain
from hpcda.config.tables import Config
from hpcda.config.versions import FORMAT_VERSION
from hpcda.data.layout import Layout
from hpcda.errors import InputError, suggest
from hpcda.importing import anchor_function
from hpcda.locations import PRESETS, anchor
from hpcda.text import read_text
from hpcda.validation import Key, keys_marked, validate

Source = str | Path | Mapping[str, Any] | Config

MAX_BYTES = 2**20
_PATH_KEYS = set(keys_marked(Config, Key.PATH))
_SLIPS = {
    r"^\s*```": "Remove the code fence",
    r"[^\S \t]|[\u200b\ufeff]": "Replace its special spaces with plain ones",
    r'"[^"]*\\': "Write a path with /, or between single quotes",
}
_SYNTAX = (
    "Text needs straight quotes, and numbers a decimal point; `hpcda init demo` prints an example"
)


def preset(name: str) -> str:
    """A preset as commented TOML."""
    if name not in PRESETS:
        raise InputError(f"There is no preset {name!r}. {suggest(name, PRESETS)}")
    return PRESETS[name].read_text(encoding="utf-8")


def load_config(
    source: Source, overrides: Mapping[str, Any] | None = None, *, frames: Path | None = None
) -> Config:
    """The config in a file, a preset or a dict, with `overrides` like `{"filter.particles": 32}`.

    A relative path starts at the file's folder; any other, at the working directory. Data frames
    are saved in the folder `frames`, by default in the cache.
    """
    values: dict[str, Any]
    overrides = {key: plain(key, value, frames) for key, value in (overrides or {}).items()}
    if isinstance(source, Mapping):
        values, folder, name = {}, Path.cwd(), "the config"
        for key in sorted(source, key=lambda key: str(key).count(".")):  # a table before its keys
            _assign(values, str(key), plain(str(key), source[key], frames))
    elif isinstance(source, Config):
        values, folder, name = source.model_dump(mode="json"), Path.cwd(), "the config"
        for table, key in (("filter", "particles"), ("filter", "method"), ("sampler", "preset")):
            if key not in getattr(source, table).model_fields_set:
                del values[table][key]  # its default depends on the campaign, or on the model
    else:
        path = _find(str(source))
        values, folder, name = _parse(path), path.absolute().parent, str(source)
    if isinstance(sampler := values.get("sampler"), dict):
        old = sampler.get("preset", "fast" if values.get("version") == FORMAT_VERSION else "paper")
        if overrides.get("sampler.preset", old) != old:
            sampler.clear()  # a resolved config spells out every key of its old preset
    for key, value in overrides.items():
        _assign(values, key, _anchored(key, value))
    if isinstance(version := values.get("version"), int) and version > FORMAT_VERSION:
        raise InputError(f"{name} has version {version}, from a newer hpcda. Upgrade hpcda.")
    name = f"{name} with its overrides" if overrides else name
    try:
        return validate(Config, values, name, folder)
    except InputError:
        if "version" not in values:  # it may count on earlier defaults, as `n_eff = [60, 70]` does
            with suppress(InputError):
                return validate(Config, values | {"version": 2}, name, folder)
        raise


def check_published(config: Config, layout: Layout) -> None:
    """Refuse a field that the model lacks. A preset's own may stay, to run another model."""
    if not (table := config.published):
        return
    known = [name if level is None else f"{name}@{level}" for name, level in layout.channels]
    own = load_config(PRESETS[table.preset]).published if table.preset else None
    for key in table.fields:
        if key not in known and not (own and key in own.fields):
            raise InputError(
                f"[published] has the field {key!r}, which the model lacks. {suggest(key, known)}"
            )


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """`KEY=VALUE` strings, whose values are TOML or else plain text."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not (key and equals):
            raise InputError(f"--set {assignment} is not KEY=VALUE. Write it like --set cycles=4.")
        try:
            overrides[key] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            overrides[key] = text
        kinds = (str, int, float) if key == "model.grid" else (str, list)
        if key in _PATH_KEYS and not isinstance(overrides[key], kinds):
            overrides[key] = text  # a file may be called 2019-03-29
    return overrides


def to_toml(config: Config) -> str:
    """Every setting, with paths that hold from any folder."""
    return tomli_w.dumps(config.model_dump(exclude_none=True))


def _find(source: str) -> Path:
    if source in PRESETS and not Path(source).is_file():
        return PRESETS[source]
    if Path(source).is_dir():
        raise InputError(
            f"{source} is a folder. Give a TOML file. To go on with a campaign there: "
            f"hpcda run {Path(source) / 'campaign.toml'}"
        )
    if not Path(source).exists():
        raise InputError(f"{source} is neither a file nor a preset. {suggest(source, PRESETS)}")
    return Path(source)


def _parse(path: Path) -> dict[str, Any]:
    text = read_text(path, MAX_BYTES)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else ""
        fix = next((fix for pattern, fix in _SLIPS.items() if re.search(pattern, line)), _SYNTAX)
        shown = f", in {line[:120]!r}" if line else ""
        raise InputError(f"{path} is not valid TOML: {error}{shown}. {fix}.") from error


def _anchored(key: str, value: Any) -> Any:
    """An override in which paths start at the working directory."""
    if isinstance(value, Mapping):
        return {name: _anchored(f"{key}.{name}", item) for name, item in value.items()}
    is_function = key in ("model.factory", "filter.method") or key.startswith(
        "observations.operators."
    )
    if is_function and isinstance(value, str):
        return anchor_function(value, Path.cwd()) or value
    if key not in _PATH_KEYS:
        return value
    if isinstance(value, list):
        return [_anchored(key, item) for item in value]
    return anchor(value, Path.cwd()) if isinstance(value, str) and value else value


def _assign(values: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key. A number picks an entry of a list: `observations.synthetic.0.stride`."""
    holder: Any = values
    parts = key.split(".")
    for depth, part in enumerate(parts):
        place: str | int = part
        if isinstance(holder, list) and part.isdecimal() and int(part) < len(holder):
            place = int(part)
        elif not isinstance(holder, dict):
            parent = ".".join(parts[:depth])
            fix = (
                f"Pick an entry, as in {parent}.0" if isinstance(holder, list) else f"Set {parent}"
            )
            raise InputError(f"Cannot set {key}, since {parent} has no part {part!r}. {fix}.")
        if depth == len(parts) - 1:
            holder[place] = value
        else:
            holder = holder[place] if isinstance(place, int) else holder.setdefault(place, {})
