"""What a cycle's observations do to an ensemble apart from guidance: weights, or a local update."""

from collections.abc import Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from hpcda.campaign.assimilation import Assimilation
from hpcda.campaign.inputs import Inputs
from hpcda.campaign.predictions import MAX_VALUES, read_predictions, write_predictions
from hpcda.data.grid import Grid, Plane
from hpcda.errors import RunError
from hpcda.filtering import (
    Patches,
    Purpose,
    adaptive_inflation,
    kalman_update,
    random_key,
    select,
    update_locally,
)
from hpcda.parallel import Ensemble, World, across_members, collect

Plan = dict[str, Any]
RADIUS_SHARE = 0.2  # of the domain's extent


def make_patches(grid: Grid | Plane, radius: float | None) -> Patches:
    positions = grid.positions()
    extent = float(np.ptp(positions, axis=0).max()) or 1.0
    return Patches(positions, radius or RADIUS_SHARE * extent)


class Analysis:
    """`decide` makes a plan that a restart can save, and `transform` follows it. All ranks call."""

    def __init__(self, world: World, inputs: Inputs, folder: Path) -> None:
        self._world, self._inputs, self._folder = world, inputs, folder
        self._settings = inputs.config.filter

    def unobserved(self) -> Plan:
        size = self._settings.particles
        even = {"weight": np.full(size, 1 / size), "log_likelihood": np.zeros(size)}
        scalars = {"alpha": 1.0, "n_eff": size, "inflation": 1.0, "observations_used": 0}
        return {"ancestor": np.arange(size)} | even | scalars

    def decide(
        self,
        cycle: int,
        ensemble: Ensemble,
        observed: Assimilation,
        predicted: Mapping[int, np.ndarray],
        probes: np.ndarray,
    ) -> Plan:
        """The ancestors and the inflation, from this rank's predictions of every offered row."""
        world, settings, observations = self._world, self._settings, observed.observations
        if observations is None:
            return self.unobserved()
        count = int(np.sum(observations.used))
        plan = self.unobserved() | {"observations_used": count}
        values = [observed.log_likelihood(one) for one in predicted.values()]
        plan["log_likelihood"] = world.gather_by_number(list(predicted), values, ensemble.size)

        if self._keeps_predictions(count):
            own = {number: observed.assimilated(one) for number, one in predicted.items()}
            everyone = collect(ensemble, own, count)
            plan |= world.on_root(lambda: self._weigh(cycle, observed, everyone, probes))
        if settings.kind.update == "resample":
            key = random_key(self._inputs.seed, Purpose.RESAMPLING, cycle)
            chosen = select(key, plan["log_likelihood"], settings.window, settings.resampler)
            plan |= {"ancestor": chosen.ancestors, "weight": chosen.weights}
            plan |= {"alpha": chosen.alpha, "n_eff": chosen.n_eff}
        return plan

    def transform(self, cycle: int, ensemble: Ensemble, plan: Plan) -> Ensemble:
        """The ensemble after the local Kalman update, if the method and the cycle have one."""
        if self._settings.kind.update != "kalman" or not plan["observations_used"]:
            return ensemble
        innovations = self._world.on_root(lambda: read_predictions(self._folder, cycle))
        update = partial(
            kalman_update, inflation=float(plan["inflation"]), relaxation=self._settings.relaxation
        )
        return across_members(
            ensemble,
            partial(update_locally, patches=self._patches, innovations=innovations, update=update),
        )

    @cached_property
    def _patches(self) -> Patches:
        return make_patches(self._inputs.layout.grid, self._settings.radius)

    def _keeps_predictions(self, count: int) -> bool:
        """Point weights need none, so they are then kept only if the campaign can be smoothed."""
        if self._settings.needs_predictions:
            return True
        whole = self._inputs.config.output.keeps_everything
        return whole and count * self._settings.particles <= MAX_VALUES

    def _weigh(
        self, cycle: int, observed: Assimilation, predicted: np.ndarray, probes: np.ndarray
    ) -> Plan:
        settings = self._settings
        innovations = observed.innovations(predicted, probes, self._inputs.layout.grid)
        if not innovations.sound.any():
            raise RunError(
                f"No particle predicts a finite value for every observation of cycle {cycle}; the "
                "cycles before it are whole. Check that each operator is defined for any state."
            )
        write_predictions(self._folder, cycle, innovations)
        plan: Plan = {}
        if settings.probe_count:
            values = innovations.whiten().log_likelihoods()
            plan["log_likelihood"] = np.where(innovations.sound, values, -np.inf)
        if settings.kind.update == "kalman":
            adapts = settings.inflation == "adaptive"
            plan["inflation"] = adaptive_inflation(innovations) if adapts else settings.inflation
        return plan
