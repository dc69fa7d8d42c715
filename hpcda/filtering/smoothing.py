"""One time's ensemble, given the observations of later cycles too."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from hpcda.filtering import constants, kalman
from hpcda.filtering.departures import Departures
from hpcda.filtering.engine import E, Ensemble
from hpcda.filtering.keys import Key
from hpcda.filtering.localisation import Domain, default_radius
from hpcda.filtering.observed import group_mean
from hpcda.filtering.particle import add_shift
from hpcda.filtering.records import Predictions, Weights
from hpcda.filtering.settings import Filter
from hpcda.filtering.turning import Anomalies

MIN_MEMBERS = 3


class LaterCycle(NamedTuple):
    """A later cycle's weights, if it has observations, and its members' ancestors."""

    weights: Weights | None
    ancestors: np.ndarray


def trace(members: np.ndarray, later: Iterable[np.ndarray]) -> np.ndarray:
    """The ancestors, among `members`, of the last members, from each later cycle's own."""
    for ancestors in later:
        members = members[ancestors]
    return members


def smooth(
    settings: Filter,
    domain: Domain,
    nonnegative: np.ndarray,
    members: E,
    later: Iterable[LaterCycle],
) -> E:
    """The ensemble Kalman smoother: later cycles' weights, applied to the members' own past.

    The lineage's member `i` is the past of the filter's member `i`. Resampling thins it, so a
    particle filter's estimate is kept apart, and follows its mean and its spread.
    """
    estimate = lineage = members
    trust = members.size / (members.size + constants.HALF_TRUSTED)
    for lag, (weights, ancestors) in enumerate(later):
        if weights:
            share = trust * (1 - (1 - trust) * constants.FADING) ** lag
            weights = weights._replace(values=np.float32(share) * weights.values)
            moves, _ = kalman.increments(domain, Anomalies.of(lineage), weights)
            updated = _shifted(lineage, moves.own.__getitem__, nonnegative)
            if settings.is_kalman and estimate is lineage:
                estimate = updated
            else:
                estimate = _follow(estimate, lineage, updated, nonnegative)
            lineage = updated if settings.is_kalman else lineage
        if not np.array_equal(ancestors, np.arange(members.size)):
            lineage, _ = lineage.resample(ancestors)
    return estimate


def weights_from(
    settings: Filter, domain: Domain, key: Key, members: Ensemble, stored: Predictions
) -> Weights:
    """For a cycle that has kept its predictions in place of weights."""
    sound = np.isfinite(stored.predicted).all(axis=1, keepdims=True)
    mean = stored.predicted.mean(axis=0, dtype=float, where=sound)
    anomalies, departure = np.where(sound, stored.predicted - mean, 0), stored.values - mean
    spread = np.sqrt(np.sum(anomalies**2, axis=0) / max(sound.sum() - 1, 1))
    # The noise that followed the predictions is the probes', or else all that is unexplained.
    unexplained = departure**2 - stored.error**2 - spread**2
    noise = np.mean(stored.probes**2, axis=0) if len(stored.probes) else unexplained
    noise = group_mean(noise, stored.group).clip(0)
    found = Departures(departure, stored.error, spread, noise, stored.group, stored.positions)
    radius = settings.radius or default_radius(domain, members.size, stored.positions, True)
    samples = {number: anomalies[number][None] for number in members.own}
    turns = np.zeros(1, int)
    return kalman.find_weights(key, domain, members, samples, found, turns, radius, pooled=True)[0]


def _shifted(members: E, shift: Callable[[int], np.ndarray], nonnegative: np.ndarray) -> E:
    return members.replaced(lambda n: add_shift(members.own[n], shift(n), nonnegative))


def _follow(estimate: E, before: E, after: E, nonnegative: np.ndarray) -> E:
    def moments(members: E) -> tuple[np.ndarray, np.ndarray]:
        mean = members.finite_mean()
        squares = ((member - mean) ** 2 for member in members.own.values())
        return mean, members.total(squares, mean.shape)

    (old_mean, old), (new_mean, new), mean = moments(before), moments(after), estimate.finite_mean()
    lost = 1 - np.sqrt(np.divide(new, old, out=np.ones_like(old), where=old > new))
    return _shifted(
        estimate, lambda n: new_mean - old_mean - lost * (estimate.own[n] - mean), nonnegative
    )
