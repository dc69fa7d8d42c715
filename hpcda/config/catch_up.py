"""The `[catch_up]` table of a config."""

from typing import Literal

from pydantic import Field, StrictInt

from hpcda.config.filter import MAX_PARTICLES
from hpcda.validation import Table


class CatchUpTable(Table):
    start_from: Literal["ifs", "gfs"] = "ifs"
    first_cycles: StrictInt = Field(2, ge=0, le=10_000)
    wait_hours: float = Field(24.0, ge=0, le=10_000, strict=True)
    longest_gap: StrictInt = Field(4, ge=0, le=1000)
    forecast_cycles: StrictInt = Field(10, ge=0, le=1000)
    forecast_members: StrictInt | None = Field(None, ge=1, le=MAX_PARTICLES)
    keep_cycles: StrictInt | None = Field(None, ge=1)
