"""Time since a campaign's start, in a unit that suits its cycles."""

from typing import NamedTuple, Self

SINCE = "since the start"
SHORTEST_CYCLE_IN_DAYS = 0.25


class Clock(NamedTuple):
    unit: str
    per_day: int

    @classmethod
    def of(cls, cycle_in_days: float) -> Self:
        return cls("day", 1) if cycle_in_days >= SHORTEST_CYCLE_IN_DAYS else cls("hour", 24)

    @property
    def label(self) -> str:
        return f"{self.unit}s {SINCE}"

    def moment(self, elapsed: float) -> str:
        return f"{self.unit} {elapsed:g}"

    def duration(self, elapsed: float) -> str:
        return f"{elapsed:g} {self.unit}{'' if elapsed == 1 else 's'}"
