"""A Kalman update with a covariance pooled over longitude, and with the error that the model lacks.

`pool.py` has the samples, `model_error.py` learns their weights, and `gain.py` does the algebra.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain, pairwise
from typing import Any, ClassVar, NamedTuple

import numpy as np

from hpcda.filtering.algebra import Algebra, local_algebra
from hpcda.filtering.engine import E, Mover, Surveyor
from hpcda.filtering.gain import Gain, Tile, Weights
from hpcda.filtering.innovations import Innovations
from hpcda.filtering.localisation import Domain, pooled_radius
from hpcda.filtering.model_error import Estimate, learn
from hpcda.filtering.observed import Predictions
from hpcda.filtering.pool import MOST_SAMPLES, change_slots, changes_kept, survey
from hpcda.filtering.regions import Region
from hpcda.filtering.ridge import with_ridge
from hpcda.filtering.turning import SCALES, Gaussians, gaussians, split_by_scale
from hpcda.filtering.updates.kalman import KalmanKeys, inflate

# Holding members out of their gain keeps spread, and with an exact model it can keep too much. So
# it follows the departures, unless they call for model error.
HELD_OUT_GAIN, HELD_OUT_RISE = 0.1, 0.3


class Learned(NamedTuple):
    """What is used in this cycle, and what the next one starts from.

    Attributes:
        error_large, error_medium, error_small: The model error, as a share of a cycle's change.
        held_out: How far a member's own fold is left out of its gain, from 0 to 1.
        changes: The ensemble mean's last changes over one cycle, the newest first.
        climate: The mean of the ensemble's mean state over `cycles` cycles.
        pull: The small scales of the `climate`, less those of this cycle's forecast.
    """

    error_large: float
    error_medium: float
    error_small: float
    damping: float
    pooled_share: float
    radius: float
    held_out: float
    estimate: np.ndarray
    estimate_covariance: np.ndarray
    changes: Sequence[Any]
    cycles: int
    climate: Any
    pull: Any

    @property
    def amplitudes(self) -> np.ndarray:
        return np.array([self.error_large, self.error_medium, self.error_small], np.float32)

    def gain(self, algebra: Algebra, domain: Domain, innovations: Innovations) -> Gain:
        weights = Weights(self.amplitudes, self.damping, self.pooled_share, self.held_out)
        return Gain(algebra, domain, innovations, weights, self.radius)


class PooledKalman(KalmanKeys):
    """Both frames get the increment and the model error, or the model reads them as a tendency."""

    learns, carried, samples = True, ("changes", "climate", "pull"), MOST_SAMPLES
    diagnostics: ClassVar = {
        **{
            f"error_{scale}": f"model error added at {scale} scales, over one cycle's change"
            for scale in SCALES
        },
        "damping": "share of the way that small scales are moved to the campaign's mean",
        "pooled_share": "weight of the covariance that is pooled over longitude",
        "radius": "distance at which the localisation ends",
        "held_out": "how far a member's own samples are left out of its gain",
    }

    def neutral(self) -> Learned:
        none = np.zeros(0, np.float32)
        return Learned(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0, *Estimate.first(), (), 0, none, none)

    def examine(
        self,
        engine: Surveyor[E],
        ensemble: E,
        seen: Predictions,
        probes: Mapping[int, np.ndarray | None],
        rng: np.random.Generator,
    ) -> Predictions:
        assert seen.innovations
        older, mean = engine.mean(ensemble)
        last: Learned = engine.last_decision(self)
        cycles, known = int(last.cycles) + 1, last.climate if last.cycles else older
        change, climate, pull = local_algebra().run(
            _remember, gaussians(engine.domain), older, mean, known, np.float32(cycles)
        )
        earlier = last.changes[: changes_kept(mean.nbytes) - 1]
        # Rows of a stored array would keep all of it in memory.
        changes = change, *(map(np.copy, earlier) if isinstance(earlier, np.ndarray) else earlier)
        y, innovations = seen.accepted, seen.innovations
        pool = survey(engine, ensemble, y, innovations, mean, changes, pull, probes, rng)
        positions = seen.innovations.positions
        radius = self.radius or pooled_radius(engine.domain, self.particles, positions)
        pool = with_ridge(pool, len(probes), engine.domain, y.field, positions, radius, rng)
        return seen._replace(
            innovations=replace(seen.innovations, pool=pool),
            so_far=last._replace(
                radius=radius, changes=changes, cycles=cycles, climate=climate, pull=pull
            ),
        )

    def decide(self, seen: Predictions, rng: np.random.Generator) -> Learned:
        assert seen.innovations
        last: Learned = seen.so_far
        estimate = Estimate(last.estimate, last.estimate_covariance)
        before = np.array(
            [*last.amplitudes**2, last.damping, last.pooled_share or estimate.mean[-1].clip(0, 1)]
        )
        estimate, surplus = learn(estimate, before, seen.innovations, last.radius, rng)
        *theta, damping, share = estimate.bounded(self.particles, before)
        used = dict(zip(self.diagnostics, [*np.sqrt(theta), damping, share], strict=False))
        step = HELD_OUT_RISE if any(theta) else -HELD_OUT_GAIN * np.clip(surplus, -3, 3)
        used["held_out"] = np.clip(last.held_out + step, 0, 1)
        return last._replace(
            **used, estimate=estimate.mean, estimate_covariance=estimate.covariance
        )

    def apply(
        self, engine: Mover[E], ensemble: E, innovations: Innovations | None, decision: Learned
    ) -> E:
        assert innovations
        algebra, domain, pool = local_algebra(), engine.domain, innovations.pool
        gain, factor = decision.gain(algebra, domain, innovations), self.inflation
        move = _Move(
            pool.picks,
            pool.signs,
            algebra.put(decision.pull),
            np.float32(decision.damping),
            np.float32(1 - (self.relaxation or 0)),
            None if factor in ("adaptive", 1) else np.float32(factor),
        )

        def update(members: Any, region: Region) -> np.ndarray:
            moved = np.empty((len(members), len(region.own), members.shape[-1]), np.float32)
            if not moved.size:
                return moved
            members = algebra.put(members)
            anomalies = algebra.run(anomalies_of, members)
            errors, starts = _errors(algebra, domain, region, decision)
            tiles = (
                (own, algebra.run(_moved, move, tile, members, anomalies, errors, found))
                for own, tile, found in gain.increments(region, anomalies, errors, starts)
            )
            # A device has the next tile to work on while this one is fetched.
            for (own, after), _ in pairwise(chain(tiles, [(region.own, None)])):
                moved[:, own] = np.asarray(after)[:, : len(own)]
            return moved

        return engine.transform(ensemble, update, gain.regions)

    def describe(self, decision: Learned) -> str:
        return "model error " + " ".join(f"{one:.2f}" for one in decision.amplitudes)


class _Move(NamedTuple):
    """What moves the members besides the gain. `unrelaxed` is the share of that which they take."""

    picks: Any
    signs: Any
    pull: Any
    damping: Any
    unrelaxed: Any
    inflation: Any


def anomalies_of(algebra: Algebra, members: Any) -> Any:
    """From the mean of the finite values, and 0 where a value is not finite."""
    finite = algebra.xp.isfinite(members)
    mean = members.sum(axis=0, dtype=np.float64, where=finite) / finite.sum(axis=0).clip(min=1)
    return algebra.xp.where(finite, members - mean.astype(np.float32), 0)


def _remember(
    algebra: Algebra, filters: Gaussians, older: Any, mean: Any, climate: Any, cycles: Any
) -> tuple[Any, Any, Any]:
    """The mean's change in this cycle, the climate with the `older` mean in it, and the pull."""
    xp = algebra.xp
    climate = xp.where(xp.isfinite(climate), climate, older)  # a start may lack precipitation
    climate = climate + (older - climate) / cycles
    pull = split_by_scale(algebra, filters, xp.nan_to_num(climate - mean))[-1]
    return xp.nan_to_num(mean - older), climate, pull.copy()


def _errors(algebra: Algebra, domain: Domain, region: Region, learned: Learned) -> tuple[Any, Any]:
    """The changes with their scales weighed, on the region's rows, and where each slot starts."""
    if not learned.amplitudes.any():
        return None, 0
    rows = region.own // domain.shape[1]
    first, stop = (0, None) if algebra.is_compiled else (int(rows.min()), int(rows.max()) + 1)
    filters = gaussians(domain, first, stop)
    each = [algebra.run(_weighed, filters, learned.amplitudes, one) for one in learned.changes]
    starts = change_slots(len(each)) * len(each[0]) - first * domain.shape[1]
    padding = algebra.is_compiled * (changes_kept(learned.pull.nbytes) - len(each))
    return algebra.run(_joined, each + each[:1] * padding), starts


def _joined(algebra: Algebra, fields: list[Any]) -> Any:
    return algebra.xp.concatenate(fields)


def _weighed(algebra: Algebra, filters: Gaussians, amplitudes: Any, change: Any) -> Any:
    parts = split_by_scale(algebra, filters, change)
    return algebra.xp.tensordot(amplitudes, parts, axes=1).reshape(-1, change.shape[-1])


def _moved(
    algebra: Algebra, move: _Move, tile: Tile, members: Any, anomalies: Any, errors: Any, found: Any
) -> Any:
    """The members at a tile, after their model error, the pull and the increments `found`."""
    xp, own = algebra.xp, tile.members[0]
    pull = move.pull.reshape(-1, move.pull.shape[-1])[tile.nodes]
    frames, prior = members.shape[-1] // pull.shape[-1], anomalies[:, own]
    mean = members[:, own] - prior + found[0] + move.damping * xp.tile(pull, frames)
    if errors is not None:
        slot, turn = xp.divmod(move.picks, tile.changes.shape[1])
        dealt = move.signs[:, None, None] * errors[tile.changes[slot, turn]]
        prior = prior + xp.tile(dealt - dealt.mean(axis=0), frames)  # the mean gains no noise
    after = prior + move.unrelaxed * (found[1:] - found[1:].mean(axis=0))
    return mean + (after if move.inflation is None else inflate(prior, after, move.inflation))
