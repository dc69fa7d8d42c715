"""Frames whose values do not lie where their coordinates say, found by their neighbours in time."""

import numpy as np

from hpcda.data.layout import Layout
from hpcda.data.times import show_some
from hpcda.errors import InputError

_CLOSER = 4  # times, in the mean square: in 12 hours no weather comes so near its mirror image
_SAMPLE = 48  # rows and columns that are compared, at most twice this many
# Each fault, its fix, and how many variables must show it. A tide alone may move by 180°.
_FAULTS = (
    ("upside down", "Reverse the values along latitude, and keep the coordinate.", 1),
    ("shifted by 180°", "Roll the values half way along longitude, and keep the coordinate.", 3),
)


class Orientation:
    """Give it frames in order, each at most 12 hours after the last, and then `check`."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._frames: list[tuple[str, np.ndarray]] = []
        self._breaks: list[list[list[str]]] = [[] for _ in _FAULTS]  # the variables, by frame
        self._last: np.ndarray | None = None

    def add(self, state: np.ndarray, source: str, time: np.ndarray) -> None:
        usual, *turned = _samples(state)
        last = usual if self._last is None else self._last
        channels = {name: self._layout.channels_of(name) for name in self._layout.variables}
        for breaks, other, (*_, needed) in zip(self._breaks, turned, _FAULTS, strict=True):
            names = [
                name
                for name, own in channels.items()
                if _is_closer(last[..., own], other[..., own], usual[..., own])
            ]
            breaks.append(names if len(names) >= needed else [])
        self._frames.append((source, time))
        self._last = usual

    def check(self) -> None:
        """Refuse the frames that differ from most, or in a tie the later ones."""
        for breaks, (fault, fix, _) in zip(self._breaks, _FAULTS, strict=True):
            odd = np.cumsum([bool(names) for names in breaks]) % 2 == 1
            if odd.any():
                odd = ~odd if odd.mean() > 0.5 else odd
                sources, times = zip(*(self._frames[x] for x in np.flatnonzero(odd)), strict=True)
                other = self._frames[int(odd.argmin())][1]
                raise InputError(
                    f"In {sources[0]}, the frame of {show_some(np.array(times))} is {fault} "
                    f"against that of {show_some(np.array([other]))}, as "
                    f"{', '.join(next(filter(None, breaks)))} show(s). {fix}"
                )


def check_land(sea: np.ndarray, mask: np.ndarray, source: str) -> None:
    """Refuse a sea temperature whose gaps are the mask's land, but turned."""
    land, (gaps, *turned) = _samples(mask > 0.5)[0], _samples(np.isnan(sea))
    for other, (fault, fix, _) in zip(turned, _FAULTS, strict=True):
        if _is_closer(land, other, gaps):
            raise InputError(
                f"In {source}, either land_sea_mask or the frames are {fault}: the gaps of "
                f"sea_surface_temperature are not on its land. {fix}"
            )


def _samples(state: np.ndarray) -> list[np.ndarray]:
    """Some points of a state as it is, and with each of the faults undone."""
    height, width = state.shape[:2]
    rows, columns = (np.arange(0, size, max(1, size // _SAMPLE)) for size in (height, width))
    places = (rows, columns), (height - 1 - rows, columns), (rows, (columns + width // 2) % width)
    return [state[np.ix_(*place)].astype(float) for place in places]


def _is_closer(target: np.ndarray, turned: np.ndarray, usual: np.ndarray) -> bool:
    known = np.isfinite(target + turned + usual)
    near, far = (np.square(sample - target)[known].sum() for sample in (turned, usual))
    # A few points, or a few that differ, may agree by chance.
    return bool(np.count_nonzero((turned != usual)[known]) >= 16 and _CLOSER * near < far)
