"""From a template and data to one file.

Jinja escapes all text. Data is compressed JSON in base64, which scripts only put in text nodes.
The page's own policy forbids every request, and every script but its own.
"""

import base64
import hashlib
import json
import zlib
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from hpcda.store import write_atomically
from hpcda.store.record import flatten
from hpcda.verification.plots.chart import Chart
from hpcda.verification.results import Field
from hpcda.verification.summary import show_number

FORMAT_VERSION = 1
_ASSETS = Path(__file__).parent / "assets"


class Payload:
    """Arrays as bytes, after the JSON that refers to them."""

    def __init__(self) -> None:
        self._parts: list[bytes] = []
        self._length = 0
        self._places: dict[bytes, int] = {}

    def add(self, values: ArrayLike, dtype: DTypeLike = "<f4") -> list[int]:
        """The array's offset and length in bytes. Equal arrays are held once."""
        content = np.ascontiguousarray(values, dtype).tobytes()
        if content not in self._places:
            self._places[content] = self._length
            self._parts.append(content)
            self._length += len(content)
        return [self._places[content], len(content)]

    def chart(self, chart: Chart) -> dict[str, Any]:
        series = [
            line._asdict()
            | {"x": self.add(line.x), "y": self.add(line.y)}
            | {"base": None if line.base is None else self.add(line.base)}
            for line in chart.drawn
        ]
        return vars(chart) | {"series": series, "timed": chart.timed}

    def field(self, field: Field, observed: bool, charts: list[Chart]) -> dict[str, Any]:
        names = {"key": field.key, "name": field.name, "title": field.title}
        return (
            field.entry() | names | {"observed": observed, "charts": list(map(self.chart, charts))}
        )

    def encode(self, data: dict[str, Any]) -> str:
        head = json.dumps(data, allow_nan=False).encode()
        content = b"".join([len(head).to_bytes(4, "little"), head, *self._parts])
        return base64.b64encode(zlib.compress(content, 4)).decode()


def render(path: Path, template: str | Path, scripts: list[str], data: str, **context: Any) -> None:
    template = _ASSETS / template
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader([template.parent, _ASSETS]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = show_number
    script = "\n".join((_ASSETS / name).read_text("utf-8") for name in ["charts.js", *scripts])
    page = environment.get_template(template.name).render(
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        data=data,
        format=FORMAT_VERSION,
        version=version("hpcda"),
        **context,
    )
    write_atomically(path, page.encode(errors="replace"))  # a folder's name may not be Unicode


def flat_settings(settings: dict[str, Any]) -> dict[str, str]:
    """Those that are set, as text."""
    flat = flatten(settings).items()
    return {key: json.dumps(value, ensure_ascii=False) for key, value in flat if value is not None}
