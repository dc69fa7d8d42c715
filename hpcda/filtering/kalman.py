"""The local Kalman update of an ensemble, with its work shared among the workers.

A worker predicts the observations from its own members' samples, solves at its share of the
centres, and moves all members in its band of rows. `algebra.py` has the maths.
"""

from typing import NamedTuple

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from hpcda.errors import RunError
from hpcda.filtering import algebra, constants
from hpcda.filtering.engine import ByNumber, E, Ensemble
from hpcda.filtering.keys import Key, Purpose
from hpcda.filtering.localisation import Blocks, Domain, blend_of, centres_of
from hpcda.filtering.observed import Observed, group_mean
from hpcda.filtering.records import Weights
from hpcda.filtering.turning import Anomalies, even_turns, finite, predict_turned, turned_columns


class Departures(NamedTuple):
    """The `(n,)` observations less the members' mean prediction, and what should explain them.

    Attributes:
        error, spread: The observations', and that of the mean prediction about the truth.
        probes: `(P, n)` samples of the noise that the model is yet to add.
    """

    values: np.ndarray
    error: np.ndarray
    spread: np.ndarray
    probes: np.ndarray
    group: np.ndarray
    positions: np.ndarray

    @classmethod
    def of(
        cls, members: Ensemble, y: Observed, predicted: ByNumber, probes: np.ndarray
    ) -> "Departures":
        """From predictions of the reports. A member with any that is not finite is left out."""
        sound = [one for one in map(y.used, predicted.values()) if np.isfinite(one).all()]
        if not (count := members.total([np.array(len(sound))], ()).item()):
            raise RunError(
                "No particle predicts a finite value for every observation of the cycle under way; "
                "the complete cycles are whole. Check that each operator is defined for any state."
            )
        mean = members.total(sound, (y.count,)) / count
        squares = members.total(((one - mean) ** 2 for one in sound), (y.count,))
        spread = np.sqrt(squares * (count + 1) / max(count * (count - 1), 1))
        probes = np.array([y.used(one) for one in probes], np.float32).reshape(-1, y.count)
        return cls(y.values - mean, y.error, spread, probes, y.group, y.positions)

    @property
    def noise(self) -> np.ndarray:
        """The diagonal of `H V Hᵀ`."""
        return np.einsum("pn,pn->n", self.probes, self.probes) / max(len(self.probes), 1)

    @property
    def expected(self) -> np.ndarray:
        """Their mean square, if the ensemble is calibrated."""
        return self.error**2 + self.noise + self.spread**2

    def inflation(self) -> float:
        """From the factor by which the members' variance must grow to explain them."""
        unit = group_mean(self.expected, self.group)
        if not (explained := np.sum(self.spread**2 / unit)):
            return 1.0
        factor = 1 + np.sum((self.values**2 - self.expected) / unit) / explained
        return float(min(max(factor, 1) ** constants.INFLATION_POWER, constants.MOST_INFLATION))


def turns_of(domain: Domain, size: int, pooled: bool) -> np.ndarray:
    return even_turns(domain, constants.SAMPLES // size if pooled and domain.wraps else 1)


def shares_of(size: int, turns: int) -> np.ndarray:
    """Each turn's part in the covariance. The first is the members' own."""
    own = size / (size + constants.OWN_MEMBERS)
    return ((1 - own) / turns + own * (np.arange(turns) == 0)).astype(np.float32)


def predict_samples(
    domain: Domain, anomalies: Anomalies[E], y: Observed, turns: np.ndarray
) -> dict[int, np.ndarray]:
    """For each of this worker's members, its anomaly's `(turns, n)` predictions."""
    fixed = jax.device_put((y.observations.operator, anomalies.mean[-1], anomalies.size))
    columns = turned_columns(domain, turns)
    return {
        number: np.asarray(predict_turned(*fixed, unit[-1], columns))[:, y.observations.used]
        for number, unit in anomalies.units.own.items()
    }


def find_weights(
    key: Key,
    domain: Domain,
    members: Ensemble,
    samples: dict[int, np.ndarray],
    departures: Departures,
    turns: np.ndarray,
    radius: float,
    *,
    pooled: bool,
    relaxation: float = 0.0,
    trust: float = 0.0,
) -> Weights:
    """`samples` are those of `predict_samples`, and are used up.

    The model's noise counts as an error of the observations. Its covariance is the probes' for the
    share `trust`, and their diagonal for the rest.
    """
    centres = centres_of(domain, radius)
    places = domain.positions()[centres]
    blocks = Blocks.of(departures.positions, places, radius)
    error = np.sqrt(departures.error**2 + (1 - trust) * departures.noise).astype(np.float32)
    probes = departures.probes[: None if trust else 0]
    probes = probes * np.float32(np.sqrt(trust / max(len(probes), 1))) / error

    for number, rows in samples.items():
        rng, rows = key.generator(Purpose.PERTURBATION, number), rows / error
        noise = rng.standard_normal(len(error)) + rng.standard_normal(len(probes), "f4") @ probes
        samples[number] = blocks.arranged(np.vstack([rows, rows[0] + noise], dtype=np.float32))

    worker, workers = members.workers
    shares = np.array_split(np.arange(len(centres)), workers)
    wanted = [_in_steps(np.flatnonzero(blocks.reached[one].any(axis=0))) for one in shares]
    own, read = shares[worker], Blocks(blocks.rows[wanted[worker]], blocks.reached)
    table = algebra.Table(
        members.dealt(samples, wanted),
        read.arranged(np.vstack([probes, departures.values / error], dtype=np.float32)),
        read.arranged(departures.positions.T / radius),
    )
    values = np.zeros((len(own), len(turns) * members.size, members.size), np.float32)
    if len(own) and len(read.rows):
        reached = blocks.reached[np.ix_(own, np.unique(wanted[worker]))]
        order = np.argsort(~reached, axis=1, kind="stable").astype(np.int32)
        count = reached.sum(axis=1, dtype=np.int32)
        order = order[:, _in_steps(np.arange(count.max()))]
        near = algebra.Centres((places[own] / radius).astype(np.float32), order, count)
        # LAPACK's threads spin while they wait, and stall if other processes take the cores.
        with threadpool_limits(1, "blas"):
            shares_ = shares_of(members.size, len(turns))
            values = np.asarray(algebra.solve(table, near, shares_, relaxation, pooled))
    values = members.joined(values)
    if not np.isfinite(values).all():
        raise RunError(
            f"The Kalman update of cycle {key.cycle} is not finite; the cycles before it are whole. "
            "The model has diverged, or an observation's error is far too small."
        )
    return Weights(centres, turns, values)


def _in_steps(items: np.ndarray) -> np.ndarray:
    """With up to a quarter more, which repeat the last, so that few shapes are compiled."""
    step = max(2 ** len(items).bit_length() // 8, 1)
    return np.concatenate([items, items[-1:].repeat(-len(items) % step)])


def increments(
    domain: Domain, anomalies: Anomalies[E], weights: Weights, inflation: float = 1.0
) -> E:
    """What the update adds to each member."""
    nearest, shares = blend_of(domain, tuple(weights.centres.tolist()))
    columns = turned_columns(domain, weights.turns)

    def in_band(units: np.ndarray, rows: slice) -> np.ndarray:
        found = algebra.apply(units, weights.values, columns, nearest[rows], shares[rows])
        moved = _inflated(units, np.asarray(found), inflation) if inflation > 1 else found
        return np.asarray(moved) * anomalies.size[rows]

    return anomalies.units.by_bands(in_band)


def _inflated(before: np.ndarray, increments: np.ndarray, factor: float) -> np.ndarray:
    """No value gets more spread than it had `before`, or it would grow where nothing is observed."""
    after = before + increments - increments.mean(axis=0)
    left = after.std(axis=0).clip(min=np.finfo(np.float32).tiny)
    with np.errstate(over="ignore"):
        return increments + finite(after * ((before.std(axis=0) / left).clip(1, factor) - 1))
