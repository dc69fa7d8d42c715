"""The samples that a pooled covariance is made of, and what each predicts of the observations.

There are three kinds, each turned by many longitudes: the members' anomalies; the ensemble's recent
changes over one cycle, which stand for the error that the model lacks; and the probes.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcda.filtering.algebra import local_algebra
from hpcda.filtering.engine import E, Surveyor
from hpcda.filtering.innovations import Innovations
from hpcda.filtering.localisation import Domain
from hpcda.filtering.observed import Observed
from hpcda.filtering.turning import SCALES, gaussians, split_by_scale, turned_columns

MEMBER_SAMPLES, PROBE_SAMPLES = 512, 256  # as near as whole numbers of turns come
CHANGES, CHANGE_TURNS = 16, 16
MOST_SAMPLES = 1536  # that turning adds to the members, with each scale of a change counted
MOST_CHANGE_BYTES = 2**29  # every rank holds them
FOLDS = 4
SIGNS = np.array([-1, 1], np.float32)


class Pool(NamedTuple):
    """Predictions are anomalies, with the `n` observations last. Turns are numbers of columns.

    Attributes:
        members: `(N, T, n)`, for the `(T,)` `member_turns`. The first turn is 0.
        changes: `(scales, K, U, n)`, for the `(K, U)` `change_turns`.
        probes: `(V, n)`, whose mean square is the model's own variance over the cycle.
        picks, signs: For each member, which of the `K · U` changes it gets as model error.
        pull: `(n,)`, of the small scales of the campaign's mean state less the ensemble's.
    """

    member_turns: np.ndarray
    members: np.ndarray
    change_turns: np.ndarray
    changes: np.ndarray
    probes: np.ndarray
    picks: np.ndarray
    signs: np.ndarray
    pull: np.ndarray


def fold_count(size: int) -> int:
    return int(np.clip(size // 2, 1, FOLDS))


def member_folds(size: int) -> np.ndarray:
    """Members `2k` and `2k + 1` may have opposite noise, so they share a fold."""
    return np.arange(size) // 2 % fold_count(size)


def change_folds(size: int) -> np.ndarray:
    return np.arange(CHANGES) % fold_count(size)


def changes_kept(state_bytes: int) -> int:
    return int(np.clip(MOST_CHANGE_BYTES // state_bytes, 1, CHANGES))


def change_slots(known: int) -> np.ndarray:
    """Which change fills each slot. While there are few, each is repeated within its own fold."""
    own = [np.arange(fold % known, known, FOLDS) for fold in range(FOLDS)]
    return np.stack([np.resize(one, CHANGES // FOLDS) for one in own], axis=1).ravel()


def member_turns(domain: Domain, size: int) -> np.ndarray:
    return _even_turns(domain.shape[1] if domain.wraps else 1, MEMBER_SAMPLES // size)


def survey(
    engine: Surveyor[E],
    ensemble: E,
    y: Observed,
    innovations: Innovations,
    mean: np.ndarray,
    changes: Sequence[Any],
    pull: Any,
    probes: Mapping[int, np.ndarray | None],
    rng: np.random.Generator,
) -> Pool:
    """Predict every sample, about the `mean` state. Each particle's place does a share.

    `probes` has each probed particle's next state, where that particle is.
    """
    from hpcda.filtering.particle import observe_turned  # `hpcda status` must not wait for JAX

    domain, (size, count) = engine.domain, innovations.predicted.shape
    columns = domain.shape[1]
    even = member_turns(domain, size)
    probe_turns = _even_turns(columns if domain.wraps else 1, PROBE_SAMPLES // max(len(probes), 1))
    change_turns = np.array([rng.permutation(columns)[:CHANGE_TURNS] for _ in range(CHANGES)])
    turned = observe_turned(y, mean)

    def predict(field: np.ndarray, turns: np.ndarray) -> np.ndarray:
        return turned(field, turned_columns(domain, turns))

    def of_member(number: int, particle: np.ndarray) -> np.ndarray:
        rows = [innovations.anomaly(number)]
        if len(even) > 1:
            rows.extend(predict(particle[-1] - mean, even[1:]))
        return np.array([rows])

    def of_changes(number: int, _: np.ndarray) -> list[np.ndarray]:
        found = []
        for slot in np.flatnonzero(np.arange(CHANGES) * size // CHANGES == number):
            change = changes[change_slots(len(changes))[slot]]
            parts = local_algebra().run(split_by_scale, gaussians(domain), change)
            found.append(np.stack([predict(part, change_turns[slot]) for part in parts]))
        return found

    def of_probe(number: int, particle: np.ndarray) -> np.ndarray | list[np.ndarray]:
        probe = probes.get(number)
        if probe is None or not np.isfinite(probe).all(where=np.isfinite(particle[-1])):
            return []  # a failed probe would count as a draw with no variance
        return predict(probe - particle[-1], probe_turns)

    members = engine.rows(ensemble, of_member, (len(even), count))
    members[:, 1:] -= members[:, 1:].mean(axis=0)
    by_slot = engine.rows(ensemble, of_changes, (len(SCALES), change_turns.shape[1], count))
    return Pool(
        even,
        members,
        change_turns,
        by_slot.swapaxes(0, 1),
        engine.rows(ensemble, of_probe, (count,)),
        _picks(size, change_turns.shape[1], rng),
        rng.choice(SIGNS, size),
        predict(pull, even[:1])[0],
    )


def _even_turns(columns: int, count: int) -> np.ndarray:
    count = int(np.clip(count, 1, columns))
    return np.arange(count) * columns // count


def _picks(size: int, turns: int, rng: np.random.Generator) -> np.ndarray:
    """Each member's model error comes from its own fold, which its gain does not see."""
    picks, folds = np.zeros(size, int), member_folds(size)
    for fold in range(fold_count(size)):
        own = np.flatnonzero(np.repeat(change_folds(size) == fold, turns))
        picks[folds == fold] = np.resize(rng.permutation(own), np.sum(folds == fold))
    return picks
