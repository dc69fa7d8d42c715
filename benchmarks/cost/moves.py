"""The states that change rank after resampling, by the real resampler and planner."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import hpcda
from hpcda.filtering.keys import Key, Purpose
from hpcda.filtering.weights import select
from hpcda.parallel.planner import deal, plan_exchange


def resamplings(particles: int, ranks: int) -> Iterator[dict[str, int]]:
    """The paper's cycles, with Gaussian log-likelihoods tempered to its share of `N_eff`."""
    paper, generator = hpcda.load_config("paper"), np.random.default_rng(0)
    low, high = (bound * particles / paper.filter.particles for bound in paper.filter.n_eff)
    settings = replace(paper.filter.build(), particles=particles, n_eff=(low, high))
    homes, room = deal(particles, np.ones(ranks, int))
    for cycle in range(paper.cycles):
        rng = Key(0, cycle).generator(Purpose.RESAMPLING)
        seen = generator.normal(0, 100, particles)
        ancestors = select(settings, seen, rng).ancestor
        plan = plan_exchange(homes, ancestors, room)
        surplus = np.bincount(homes[ancestors], minlength=ranks) - room
        yield {
            "moved": len(plan.moves),
            "surplus": int(surplus[surplus > 0].sum()),
            "lower_bound": fewest_moves_bound(homes, ancestors, surplus),
        }
        homes = plan.ranks


def fewest_moves_bound(homes: np.ndarray, ancestors: np.ndarray, surplus: np.ndarray) -> int:
    """No balanced plan moves fewer: each overfull rank must shed families, and gaps must fill."""

    def needed(sizes: np.ndarray, total: int) -> int:
        return int(np.searchsorted(np.cumsum(np.sort(sizes)[::-1]), total)) + 1

    if surplus.max() <= 0:
        return 0
    families = np.bincount(ancestors, minlength=len(homes))
    sends = sum(needed(families[homes == r], surplus[r]) for r in np.flatnonzero(surplus > 0))
    return max(sends, needed(-surplus[surplus < 0], surplus[surplus > 0].sum()))


def count_moves() -> list[dict[str, float]]:
    """States per cycle, on average."""
    rows = []
    for particles, ranks in [(256, 2), (256, 16), (256, 64), (256, 256), (4096, 256), (4096, 4096)]:
        cycles = list(resamplings(particles, ranks))
        rows.append(
            {"particles": particles, "ranks": ranks}
            | {key: float(np.mean([cycle[key] for cycle in cycles])) for key in cycles[0]}
            | {"cycles_over_surplus": sum(row["moved"] > row["surplus"] for row in cycles)}
        )
    return rows
