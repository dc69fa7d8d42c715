"""A campaign's errors beside those of its `[published]` table, and scored in the same way."""

import json
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from hpcda.config.loading import load_config
from hpcda.config.published import PublishedTable
from hpcda.config.tables import Config
from hpcda.locations import PRESETS
from hpcda.store.record import as_begun, flatten
from hpcda.validation import Key, keys_marked
from hpcda.verification.metrics import mean_scores
from hpcda.verification.results import Field, Results
from hpcda.verification.tables import number

ENSEMBLES = ("filter", "free")
MAX_DIFFERENCES = 4  # in a sentence; summary.json has them all
# With another value of these, a campaign is still the same experiment.
_NO_DIFFERENCE = tuple(
    f"{key}."
    for key in ("seed", "output", *keys_marked(Config, Key.MAY_CHANGE))
    if not key.startswith(("initial", "reference"))
)


def beside_published(results: Results) -> dict[str, Any] | None:
    """What `summary.json` has under `published`."""
    if not results.settings.get("published"):
        return None
    config = Config.model_validate(results.settings)
    table = config.published
    assert table
    rows = _verified_rows(results, table)
    weights = results.surface.row_weights
    weights = weights if table.area_weighted else np.ones_like(weights)
    scores = []
    for field in map(results.field, table.fields):
        ours = {
            name: _mean_rmse(results, name, field, rows.values(), weights) for name in ENSEMBLES
        }
        theirs = {f"published_{name}": getattr(table, name).get(field.key) for name in ENSEMBLES}
        scores.append({"field": field.key} | field.entry() | ours | theirs)
    return table.model_dump(mode="json", exclude=set(ENSEMBLES)) | {
        "scored_cycles": list(rows),
        "differences": _differences(results, config, table.preset) if table.preset else None,
        "scores": scores,
    }


def describe_score(published: dict[str, Any]) -> str:
    weighted = "weighted" if published["area_weighted"] else "not weighted"
    cycles = _span(*published["cycles"])
    return f"RMSE of the ensemble mean, {weighted} by area, averaged over {cycles}"


def caveats(published: dict[str, Any]) -> list[str]:
    """Why the campaign is not like for like with the published one, whatever its preset says."""
    (first, last), scored, found = published["cycles"], published["scored_cycles"], []
    if not scored:
        found.append(f"This campaign has no score in {_span(first, last)}, so nothing to compare.")
    elif len(scored) <= last - first:
        found.append(
            f"Ours are of only {len(scored)} of those {last - first + 1} cycles "
            f"({_span(scored[0], scored[-1])}), so they are not like for like."
        )
    if differences := published["differences"]:
        changes = [
            f"{key} is {_shown(both['ours'])}, not {_shown(both['preset'])}"
            for key, both in differences.items()
        ]
        found.append(
            f"This is not the experiment of the preset {published['preset']}, which the figures "
            f"are for: {first_few(changes, '; ')}."
        )
    return found


def remarks(published: dict[str, Any]) -> list[str]:
    """What to know even of a campaign with no `caveats`."""
    unchecked = "The config names no preset, so nothing checks that this is the same experiment."
    return [text for text in (published["note"], not published["preset"] and unchecked) if text]


def first_few(items: Sequence[str], separator: str = ", ") -> str:
    others = len(items) - MAX_DIFFERENCES
    return separator.join([*items[:MAX_DIFFERENCES], *[f"and {others} more"] * (others > 0)])


def show_error(value: float | None) -> str:
    return "-" if value is None else f"{value:.0f}" if value >= 99.95 else f"{value:#.3g}"


def cells(row: dict[str, Any], ensemble: str) -> list[str]:
    """Ours, the published figure, and their ratio."""
    ours, theirs = row[ensemble], row[f"published_{ensemble}"]
    ratio = f"{ours / theirs:.2f}" if ours is not None and theirs else "-"
    return [show_error(ours), f"{theirs:g}" if theirs else "-", ratio]


def format_published(published: dict[str, Any]) -> str:
    form = "{:<26}{:>5}  {:<9}" + "{:>10}{:>11}{:>7}" * len(ENSEMBLES)
    titles = [title for name in ENSEMBLES for title in (name, "published", "ratio")]
    lines = [
        *wrapped([f"Beside the figures of {published['source']}"]),
        describe_score(published),
        form.format("variable", "hPa", "units", *titles),
    ]
    for row in published["scores"]:
        numbers = [cell for name in ENSEMBLES for cell in cells(row, name)]
        lines.append(form.format(row["variable"], row["level"] or "", row["units"], *numbers))
    return "\n".join([*lines, *wrapped([*caveats(published), *remarks(published)])])


def wrapped(sentences: Iterable[str]) -> list[str]:
    options: dict[str, Any] = {"break_long_words": False, "break_on_hyphens": False}
    return [textwrap.fill(text, 100, **options) for text in sentences]


def _verified_rows(results: Results, table: PublishedTable) -> dict[int, int]:
    """By cycle, the row of each of the table's that has a reference."""
    verified = np.isin(results.times, results.reference.time.values)
    first, last = table.cycles
    return {
        cycle: row
        for row, cycle in enumerate(range(results.first, results.cycles + 1))
        if first <= cycle <= last and verified[row]
    }


def _mean_rmse(
    results: Results, ensemble: str, field: Field, rows: Iterable[int], weights: np.ndarray
) -> float | None:
    """None unless it is known in every one of these rows."""
    if ensemble not in results.stores or field not in results.fields:
        return None

    def level_of(variable: xr.Variable) -> np.ndarray:
        place = results.fields[results.variables[field.variable]].index(field)
        return (variable if field.level is None else variable.isel(level=place)).values

    errors = []
    for row in rows:
        mean = results.stored(ensemble, f"{field.variable}_mean", row)
        truth = results.truth(field.variable, row)
        if mean is None or truth is None:
            return None
        values = level_of(mean)
        errors.append(mean_scores(values, values, level_of(truth), weights)["rmse"])
    return number(np.mean(errors)) if errors else None


def _differences(results: Results, config: Config, preset: str) -> dict[str, dict[str, Any]]:
    usual = as_begun(results.folder, load_config(PRESETS[preset]))
    ours, theirs = map(_experiment, (config, usual))
    keys = [key for key in theirs | ours if ours.get(key) != theirs.get(key)]
    return {key: {"ours": ours.get(key), "preset": theirs.get(key)} for key in keys}


def _experiment(config: Config) -> dict[str, Any]:
    """By dotted key, the settings that decide the scores."""
    flat = flatten(config.model_dump(mode="json")) | {"free.members": config.free_members}
    scoring = ("published.cycles", "published.area_weighted")
    return {
        key: value
        for key, value in flat.items()
        if key in scoring or not f"{key}.".startswith(_NO_DIFFERENCE)
    }


def _span(first: int, last: int) -> str:
    return f"cycle {first}" if first == last else f"cycles {first} to {last}"


def _shown(value: Any) -> str:
    return "unset" if value is None else json.dumps(value, ensure_ascii=False)
