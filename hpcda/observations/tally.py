"""What screening made of all files, in words, so that a file of no use is noticed before a run."""

from collections import Counter
from collections.abc import Iterator

import pandas as pd

from hpcda.data.units import model_units
from hpcda.observations.status import STATUSES, Status

# Single faults are QC's daily work. This many, and this share, point at the units.
FEWEST, SHARE = 3, 0.1


class Tally:
    """How many screened reports have each variable and status."""

    def __init__(self) -> None:
        self._counts: Counter[tuple[str, int]] = Counter()

    def add(self, screened: pd.DataFrame) -> None:
        self._counts.update(
            screened.groupby(["variable", "status"], observed=True).size().to_dict()
        )

    def describe(self) -> str:
        totals: Counter[int] = Counter()
        for (_, status), count in self._counts.items():
            totals[status] += count
        sound = totals.pop(Status.USED, 0)
        others = ", ".join(f"{count:,} {STATUSES[code]}" for code, count in totals.most_common())
        return f"{sound:,} pass the first checks" + (f" ({others})" if others else "")

    def doubts(self) -> Iterator[str]:
        """A warning for each variable that seems to be in other units."""
        for (variable, status), count in self._counts.items():
            valued = count + self._counts[variable, Status.USED]
            if status == Status.IMPOSSIBLE_VALUE and count >= max(FEWEST, SHARE * valued):
                yield (
                    f"observations.files: {count:,} of {valued:,} values of {variable} are "
                    f"impossible in {model_units(variable)}, and are not used. If they are in "
                    "other units, give the table a column units, or set observations.read.units."
                )
