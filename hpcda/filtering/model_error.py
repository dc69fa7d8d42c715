"""What the look-ahead's means lack: the model's own noise, and the error that it does not know of.

A member's error is a sum of the ensemble mean's past changes over one cycle, each turned by a
random longitude and with a random sign. Such fields are balanced, as the weather is. A member keeps
its sum for many cycles, since a real model's error lasts.
"""

from functools import partial

import jax
import numpy as np
from scipy.spatial import KDTree

from hpcda.filtering import constants
from hpcda.filtering.algebra import fold_of
from hpcda.filtering.engine import ByNumber, E, Ensemble
from hpcda.filtering.kalman import Departures
from hpcda.filtering.keys import Key, Purpose
from hpcda.filtering.localisation import Domain, centres_of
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
) -> tuple[Memory, np.ndarray]:
    """`(samples, reports)` of the model's noise about the `mean` state, from turned probes."""
    draws = {number: finite(state - means.own[number][-1]) for number, state in probes.items()}
    if not (count := int(means.total([np.array(len(draws))], ()))):
        return memory, np.zeros((0, 1), np.float32)
    now = (means.total(map(np.square, draws.values()), mean.shape) / count).astype(np.float32)
    cycles = 1 if memory.noise is None else min(memory.cycles + 1, constants.NOISE_CYCLES)
    noise = now if memory.noise is None else memory.noise + (now - memory.noise) / cycles
    inverse = inverse_of(size := local_size(noise, count * cycles))
    # Near a pole turning gives no new samples, so each row is scaled to its usual variance.
    usual, drawn = (np.sum(one * inverse**2, axis=1, keepdims=True) for one in (noise, now))
    inverse *= np.sqrt(usual * inverse_of(drawn))
    columns = turned_columns(domain, even_turns(domain, constants.PROBE_SAMPLES // count))
    turned = partial(predict_turned, *jax.device_put((y.operator, mean, size)), columns=columns)
    rows = {number: np.asarray(turned(one * inverse)) for number, one in draws.items()}
    return memory._replace(noise=noise), np.concatenate(means.gathered(rows))


def changes_kept(state_bytes: int) -> int:
    return int(np.clip(constants.CHANGE_BYTES // state_bytes, 1, constants.CHANGES))


def remember(memory: Memory, mean: np.ndarray) -> Memory:
    """With the change between the frames of the `mean` particle, if one is due."""
    most = changes_kept(mean[0].nbytes)
    if len(memory.changes) >= most and memory.cycles % constants.RENEWAL_CYCLES:
        return memory
    changes = finite(mean[1] - mean[0]), *memory.changes[: most - 1]
    return memory._replace(changes=changes, renewals=memory.renewals + 1)


def model_errors(key: Key, domain: Domain, memory: Memory, members: E) -> E:
    """Each member's, as one frame. Their mean is 0.

    A fold has its own changes, where there are enough: its gain must not have seen its errors.
    """
    size = local_size(sum(map(np.square, memory.changes), np.float32(0)), len(memory.changes))
    inverse, fold = inverse_of(size), fold_of(members.size)
    sets = min(fold.max() + 1, len(memory.changes))
    sums = {number: np.zeros_like(size) for number in members.own}
    serials = memory.renewals - np.arange(len(memory.changes))
    for serial, change in zip(serials.tolist(), memory.changes, strict=True):
        rng = key._replace(cycle=serial).generator(Purpose.MODEL_ERROR)
        turns = np.resize(rng.permutation(domain.shape[1]), members.size)
        signs = rng.choice(np.float32([-1, 1]), members.size)
        unit = change * inverse / np.float32(np.sum(serials % sets == serial % sets) ** 0.5)
        for number, total in sums.items():
            if fold[number] % sets == serial % sets:
                total += signs[number] * unit[:, turned_columns(domain, turns[number])]
    mean = (members.total(sums.values(), size.shape) / members.size).astype(np.float32)
    size *= np.float32(memory.model_error)
    return members.replaced(lambda number: size * (sums.pop(number) - mean)[None], frames=1)


def learn(
    domain: Domain, memory: Memory, mean: np.ndarray, y: Observed, found: Departures, radius: float
) -> Memory:
    """Move the error's variance towards that which explains the departures.

    Each group counts in units of its own departures, and each observation for the area that it
    stands for. What chance could explain is left out, so that an exact model gets no error.
    """
    older, newer = map(y.used, predict(y, {0: mean[:1], 1: mean}).values())
    places = domain.positions()[centres_of(domain, radius)]
    cell = KDTree(places).query(np.nan_to_num(found.positions))[1]
    _, kin, crowd = np.unique(cell + len(places) * found.group, False, True, True)
    expected, squares = found.expected, found.values**2
    weight = inverse_of(crowd[kin] * group_mean(expected + squares, found.group))
    excess, response = weight * (squares - expected), weight @ finite(newer - older) ** 2
    # Neighbours' departures are related, so the cells' scatter may be the larger.
    by_cell = np.bincount(cell, excess - weight * excess.sum() / weight.sum())
    chance = max(np.linalg.norm(by_cell), np.sqrt(2) * np.linalg.norm(weight * expected))
    gain = constants.LEARNING_RATE * response / (response**2 + (chance / constants.USUAL) ** 2)
    step = gain * (excess.sum() - constants.STANDARD_ERRORS * chance)
    variance = np.clip(memory.model_error**2 + step, 0, constants.MOST_ERROR**2)
    return memory._replace(model_error=float(variance**0.5))
