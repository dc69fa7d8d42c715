"""What the look-ahead's means lack: the model's own noise, and the error that it does not know of.

A member's error is a sum of the ensemble mean's past changes over one cycle, each turned by a
random longitude and with a random sign. Such fields are balanced, as the weather is. A member keeps
its sum for many cycles, since a real model's error lasts. Small scales that the model cannot
predict are damped towards the campaign's mean state.
"""

from functools import partial, reduce

import jax
import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

from hpcda.filtering import constants
from hpcda.filtering.algebra import fold_of
from hpcda.filtering.departures import Departures
from hpcda.filtering.engine import ByNumber, E, Ensemble
from hpcda.filtering.keys import Key, Purpose
from hpcda.filtering.localisation import Domain, centres_of, lengths_of
from hpcda.filtering.observed import Observed, group_mean
from hpcda.filtering.particle import predict
from hpcda.filtering.records import Memory
from hpcda.filtering.turning import (
    even_turns,
    finite,
    inverse_of,
    local_size,
    predict_turned,
    turned_columns,
)


def predict_noise(
    domain: Domain, memory: Memory, means: Ensemble, probes: ByNumber, y: Observed, mean: np.ndarray
) -> tuple[Memory, list[np.ndarray]]:
    """This worker's samples of the model's noise in the reports: its probes, turned."""
    draws = {number: finite(state - means.own[number][-1]) for number, state in probes.items()}
    if not (count := int(means.total([np.array(len(draws))], ()))):
        return memory, []
    now = (means.total(map(np.square, draws.values()), mean.shape[1:]) / count).astype(np.float32)
    cycles = 1 if memory.noise is None else min(memory.cycles + 1, constants.NOISE_CYCLES)
    noise = now if memory.noise is None else memory.noise + (now - memory.noise) / cycles
    inverse = inverse_of(size := local_size(noise, count * cycles))
    # Near a pole turning gives no new samples, so each row is scaled to its usual variance.
    usual, drawn = (np.sum(square * inverse**2, axis=1, keepdims=True) for square in (noise, now))
    inverse *= np.sqrt(usual * inverse_of(drawn))
    columns = turned_columns(domain, even_turns(domain, constants.PROBE_TURNS))
    seen = y.observations.seen
    turned = partial(predict_turned, *jax.device_put((y.operator, seen(mean), size)))
    units = (seen(np.stack([np.zeros_like(draw), draw * inverse])) for draw in draws.values())
    rows = [row for unit in units for row in np.asarray(turned(unit, columns))]
    return memory._replace(noise=noise), rows


def changes_kept(state_bytes: int) -> int:
    return int(np.clip(constants.CHANGE_BYTES // state_bytes, 1, constants.CHANGES))


def remember(memory: Memory, mean: np.ndarray) -> Memory:
    """With the `mean` particle's older frame in the climate, and its change if one is due."""
    older, newer = mean
    known = older if memory.climate is None else memory.climate
    known = np.where(np.isfinite(known), known, older)  # a start may lack precipitation
    memory = memory._replace(climate=known + (older - known) / np.float32(memory.cycles + 1))
    most = changes_kept(older.nbytes)
    if len(memory.changes) >= most and memory.cycles % constants.RENEWAL_CYCLES:
        return memory
    changes = finite(newer - _before(mean)), *memory.changes[: most - 1]
    return memory._replace(changes=changes, renewals=memory.renewals + 1)


def _before(mean: np.ndarray) -> np.ndarray:
    """What a cycle's change is taken from. Persistence has none, so a column's drift stands in."""
    older, newer = mean
    return np.roll(newer, 1, axis=1) if np.array_equal(older, newer, equal_nan=True) else older


def pull_of(domain: Domain, memory: Memory, state: np.ndarray) -> np.ndarray:
    """The small scales of the climate, less those of this state."""
    assert memory.climate is not None
    extent, spacing = lengths_of(domain)
    gap, cells = finite(memory.climate - state), constants.SMALL_SCALE * extent / (spacing or 1)
    edges = "reflect", "wrap" if domain.wraps else "reflect"
    return gap - gaussian_filter(gap, cells, mode=edges, axes=(0, 1))


def model_errors(key: Key, domain: Domain, memory: Memory, members: E) -> E:
    """Each member's error and damping, as one frame. The errors' mean is 0.

    A fold has its own changes, where there are enough: its gain must not have seen its errors.
    """
    size = local_size(reduce(np.add, map(np.square, memory.changes)), len(memory.changes))
    inverse, fold = inverse_of(size), fold_of(members.size)
    sets = min(fold.max() + 1, len(memory.changes))
    sums = {number: np.zeros_like(size) for number in members.own}
    serials = memory.renewals - np.arange(len(memory.changes))
    for serial, change in zip(serials.tolist(), memory.changes, strict=True):
        rng = key._replace(cycle=serial).generator(Purpose.MODEL_ERROR)
        turns = np.resize(rng.permutation(domain.shape[1]), members.size)
        signs = rng.choice(np.array([-1, 1], "f4"), members.size)
        unit = change * inverse / np.float32(np.sum(serials % sets == serial % sets) ** 0.5)
        for number, total in sums.items():
            if fold[number] % sets == serial % sets:
                total += signs[number] * unit[:, turned_columns(domain, turns[number])]
    mean = (members.total(sums.values(), size.shape) / members.size).astype(np.float32)
    size *= np.float32(memory.model_error)

    def of_member(number: int) -> np.ndarray:
        error = size * (sums.pop(number) - mean)
        if memory.damping:
            error += memory.damping * pull_of(domain, memory, members.own[number][-1])
        return error[None]

    return members.replaced(of_member, frames=1)


def learn(
    domain: Domain, memory: Memory, mean: np.ndarray, y: Observed, found: Departures, radius: float
) -> Memory:
    """The amplitude and the damping for the next cycle. `mean` is the particle that had neither."""
    states = {0: _before(mean)[None], 1: mean[1:], 2: mean[1:] + pull_of(domain, memory, mean[1])}
    older, newer, pulled = map(y.used, predict(y, states).values())
    places = domain.positions()[centres_of(domain, radius)]
    cell = KDTree(places).query(np.nan_to_num(found.positions))[1]
    # Each group counts in units of its own departures, and each cell alike, however crowded.
    _, kin, crowd = np.unique(cell + len(places) * found.group, False, True, True)
    weight = inverse_of(crowd[kin] * group_mean(found.expected + found.values**2, found.group))
    return memory._replace(
        model_error=_next_error(memory.model_error, found, finite(newer - older), weight, cell),
        regression=_next_regression(memory, found, finite(pulled - newer), weight),
    )


def _next_error(
    amplitude: float, found: Departures, change: np.ndarray, weight: np.ndarray, cell: np.ndarray
) -> float:
    """A step towards the amplitude that explains the departures' variance."""
    if not (response := weight @ change**2):
        return amplitude
    excess = weight * (found.values**2 - found.expected)
    # Neighbours' departures are related, so the cells may scatter more than single ones would.
    by_cell = np.bincount(cell, excess - weight * excess.sum() / weight.sum())
    chance = max(np.linalg.norm(by_cell), 2**0.5 * np.linalg.norm(weight * found.expected))
    # So that an exact model gets no error, only the excess beyond its standard error counts,
    # until the error in use explains as much.
    step = (excess.sum() - max(chance - amplitude**2 * response, 0)) / response
    step *= constants.ERROR_RATE / (1 + (chance / response / constants.USUAL_STEP) ** 2)
    return float(np.clip(amplitude**2 + step, 0, constants.MAX_ERROR**2) ** 0.5)


def _next_regression(
    memory: Memory, found: Departures, pull: np.ndarray, weight: np.ndarray
) -> float:
    """The running slope of the undamped departures on the pull.

    Both are taken from their neighbours' mean, or large scales would drown the pull's.
    """
    placed = np.isfinite(found.positions).all(axis=1)
    both = np.stack([found.values + memory.damping * pull, pull], axis=1)
    for group in np.unique(found.group[placed]):
        rows = np.flatnonzero(placed & (found.group == group))
        ranks = range(1, min(constants.NEIGHBOURS, len(rows)) + 1)
        nearest = KDTree(places := found.positions[rows]).query(places, ranks)[1]
        both[rows] -= both[rows][nearest].mean(axis=1)
    departures, weighed = both[:, 0], weight * placed * both[:, 1]
    if not (response := weighed @ both[:, 1]):
        return memory.regression
    chance = np.linalg.norm(weighed * departures) / response
    rate = max(1 / (memory.cycles + 1), 1 / constants.DAMPING_CYCLES)
    rate /= 1 + (chance / constants.USUAL_SLOPE) ** 2
    doubt = constants.SLOPE_DOUBT * chance / placed.sum() ** 0.5
    slope = weighed @ departures / response - doubt
    return float(memory.regression + rate * (slope - memory.regression))
