"""A sweep's errors beside the published figures that its configs carry."""

import json
from collections.abc import Mapping
from typing import Any

from hpcda.store.sweep import CONFIG_KEY
from hpcda.studies.intervals import Seeds, estimate
from hpcda.studies.outcomes import Outcome
from hpcda.verification.published import ENSEMBLES, cells, first_few
from hpcda.verification.results import Field

Group = dict[str, Any]
_OF_A_RUN = ("scored_cycles", "differences")


def beside_each(settings: Mapping[str, Seeds]) -> list[Group]:
    """For each config's published table, its figures and the `settings` that carry them."""
    groups: dict[str, Group] = {}
    for label, seeds in settings.items():
        if carrying := [outcome for outcome in seeds.values() if outcome.published]:
            table = _table(carrying[0])
            group = groups.setdefault(json.dumps(table), table | {"settings": []})
            group["settings"].append({"label": label} | _over_seeds(carrying))
    return list(groups.values())


def table_rows(group: Group) -> list[list[str]]:
    """The titles, and for each ensemble the published row and then each setting's."""
    fields = [Field(row["variable"], row["level"], row["units"]) for row in group["scores"]]
    keys = ", ".join(_varied(group["settings"][0]))
    rows = [["ensemble", keys, *(field.with_units(field.title) for field in fields), ""]]
    for name in ENSEMBLES:
        theirs = [row | {name: None} for row in group["scores"]]
        if not any(row[f"published_{name}"] for row in theirs):
            continue
        rows.append([name, "published", *(cells(row, name)[1] for row in theirs), ""])
        for setting in group["settings"]:
            found = [setting[name][row["field"]] for row in theirs]
            if name == "filter" or any(found):
                both = zip(theirs, found, strict=True)
                shown = [_cell(row | {name: own and own["mean"]}, name) for row, own in both]
                label = ", ".join(_varied(setting).values()) or "ours"
                rows.append([name, label, *shown, _unlike(group, setting, name)])
    return rows


def _table(outcome: Outcome) -> Group:
    assert outcome.published
    table = {key: value for key, value in outcome.published.items() if key not in _OF_A_RUN}
    scores = [{k: v for k, v in row.items() if k not in ENSEMBLES} for row in table["scores"]]
    return {"config": outcome.run.config} | table | {"scores": scores}


def _over_seeds(outcomes: list[Outcome]) -> dict[str, Any]:
    """A setting's runs differ only in their seeds, so they share their cycles and differences."""
    each = [outcome.published for outcome in outcomes if outcome.published]
    by_field = list(zip(*(published["scores"] for published in each), strict=True))
    return (
        {"values": outcomes[0].run.settings}
        | {key: each[0][key] for key in _OF_A_RUN}
        | {
            name: {rows[0]["field"]: estimate(row[name] for row in rows) for rows in by_field}
            for name in ENSEMBLES
        }
    )


def _cell(row: dict[str, Any], ensemble: str) -> str:
    ours, _, ratio = cells(row, ensemble)
    return ours if ratio == "-" else f"{ours} ({ratio})"


def _varied(setting: dict[str, Any]) -> dict[str, str]:
    return {key: value for key, value in setting["values"].items() if key != CONFIG_KEY}


def _unlike(group: Group, setting: dict[str, Any], ensemble: str) -> str:
    """What keeps a row from being like for like. No filter or network touches a free ensemble."""
    (first, last), scored = group["cycles"], len(setting["scored_cycles"])
    found = [f"{scored} of the {last - first + 1} cycles"] if scored <= last - first else []
    spared = ("filter.", "observations.") if ensemble == "free" else ("free.",)
    keys = [key for key in setting["differences"] or () if not key.startswith(spared)]
    if "sampler.preset" in keys:  # which stands for all that it sets
        keys = [key for key in keys if key == "sampler.preset" or not key.startswith("sampler.")]
    if keys:
        found.append(f"differs from the preset in {first_few(keys)}")
    return "; ".join(found)
