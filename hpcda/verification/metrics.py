"""The scores of one field at one time. Fields are `(y, x)`; points that are NaN do not count."""

import numpy as np
import scipy.fft

BLOCK_VALUES = 2**18  # sorted at once, so that the work stays in the processor's cache


def mean_scores(
    mean: np.ndarray, spread: np.ndarray, truth: np.ndarray | None, row_weights: np.ndarray
) -> dict[str, float]:
    """The RMSE and bias of the mean, and the root of the mean variance at the same points."""
    error = mean.astype(float) - (np.nan if truth is None else truth)
    known = np.isfinite(error)
    variance = np.where(known if known.any() else np.isfinite(mean), spread, np.nan).astype(float)
    return {
        "rmse": np.sqrt(_average(error**2, row_weights)),
        "bias": _average(error, row_weights),
        "spread": np.sqrt(_average(variance**2, row_weights)),
    }


def crps_and_ranks(
    members: np.ndarray, truth: np.ndarray, row_weights: np.ndarray
) -> tuple[float, np.ndarray]:
    """The fair CRPS of `M` members, and the share of the area where the truth has each rank.

        CRPS = Σᵢ |xᵢ - y| / M - Σᵢⱼ |xᵢ - xⱼ| / (2 M (M - 1))

    Rank `r`, from 0 to `M`, has `r` members below the truth. A tie is shared among its ranks.
    """
    size = len(members)
    flat, target = members.reshape(size, -1), truth.ravel()
    weights = np.repeat(row_weights, truth.shape[1])
    # Over sorted members, the double sum is a single one.
    slopes = (2 * np.arange(size, dtype=members.dtype) - size + 1) / (size * max(size - 1, 1))
    total, area, steps = 0.0, 0.0, np.zeros(size + 2)
    length = max(BLOCK_VALUES // size, 1)
    for first in range(0, len(target), length):
        block = slice(first, first + length)
        errors = np.ascontiguousarray((flat[:, block] - target[block]).T)
        errors.sort(axis=1)
        scores = np.einsum("pm->p", np.abs(errors)) / size - np.einsum("pm,m->p", errors, slopes)
        known = np.isfinite(scores)
        weight = weights[block] * known
        below, ties = (np.count_nonzero(test, axis=1) for test in (errors < 0, errors == 0))
        share = weight / (ties + 1)
        steps += np.bincount(below, share, size + 2)
        steps -= np.bincount(below + ties + 1, share, size + 2)
        total, area = total + np.sum(weight[known] * scores[known]), area + weight.sum()
    if not area:
        return np.nan, np.full(size + 1, np.nan)
    return total / area if size > 1 else np.nan, np.cumsum(steps[:-1]).clip(0) / area


def zonal_spectrum(fields: np.ndarray, row_weights: np.ndarray) -> np.ndarray:
    """The power at wavenumbers 1, 2, … of `(n, y, x)`. Its sum is the variance along the rows.

    It is averaged over the `n` fields and, by area, over the rows that have no NaN.
    """
    columns = fields.shape[-1]
    power = np.zeros((len(row_weights), columns // 2))
    length = max(BLOCK_VALUES // fields[0].size, 1)
    for first in range(0, len(fields), length):
        block = fields[first : first + length]
        # Without the offset, which would cost float32 its short waves.
        waves = scipy.fft.rfft(block - block[..., :1], norm="forward")[..., 1:]
        power += 2 * np.square(np.abs(waves), dtype=float).sum(axis=0)
    if columns % 2 == 0:
        power[:, -1] /= 2  # the shortest wave has no mirror image
    whole = np.isfinite(power).all(axis=1)
    if not whole.any():
        return np.full(columns // 2, np.nan)
    return np.average(power[whole], axis=0, weights=row_weights[whole]) / len(fields)


def _average(values: np.ndarray, row_weights: np.ndarray) -> float:
    known = np.isfinite(values)
    area = known.sum(axis=1) @ row_weights
    return np.where(known, values, 0).sum(axis=1) @ row_weights / area if area else np.nan


def region_rmse(error: np.ndarray, weights: np.ndarray, regions: np.ndarray) -> np.ndarray:
    """By the number that `regions` gives each point. NaN where none has an `error`."""
    known = np.isfinite(error)
    areas = np.broadcast_to(weights[:, None], error.shape)[known]
    squares = np.square(error[known], dtype=float)
    count = regions.max() + 1
    total, area = (np.bincount(regions[known], terms, count) for terms in (areas * squares, areas))
    return np.sqrt(total / np.where(area > 0, area, np.nan))
