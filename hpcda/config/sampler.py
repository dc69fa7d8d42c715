"""The `[sampler]` table, and the sampler and solver that it describes."""

import math
from dataclasses import replace
from typing import Any, Literal, Self

from pydantic import Field, StrictInt, model_validator

from hpcda.diffusion import (
    DDIM,
    AdamsBashforth,
    DPMSolver2S,
    DPMSolverMultistep,
    Integrator,
    Langevin,
    Sampler,
    Solver,
    noise_levels,
)
from hpcda.validation import Table

FAST = {
    "method": "dpm_multistep",
    "steps": 12,
    "sigma_max": 20.0,
    "sigma_min": 0.03,
    "rho": 100.0,  # nearly even in log σ
    "corrections": 0,
    "solver": "gmres",
    "guide_below": 5.0,
    "correlated_noise": True,
    "guidance": "spectral",
}
MMPS_KEYS = {"solver", "iterations", "guide_below", "correlated_noise"}


class SamplerTable(Table):
    """The defaults here are those of the preset `paper`. The preset `fast` has those of `FAST`."""

    preset: Literal["paper", "fast"] = "fast"
    method: Literal["adams_bashforth", "ddim", "dpm_2s", "dpm_multistep"] = "adams_bashforth"
    steps: StrictInt = Field(40, ge=1, le=10_000)
    sigma_max: float = Field(88.0, gt=0)
    sigma_min: float = Field(2e-5, gt=0)
    rho: float = Field(6.0, ge=0.1, le=1000)
    order: StrictInt = Field(3, ge=1, le=6)
    eta: float = Field(0.0, ge=0)
    churn_rate: float = Field(2.5, ge=0)
    churn_min: float = Field(0.75, ge=0)
    churn_max: float | None = Field(None, gt=0)
    churn_inflation: float = Field(1.05, ge=0)
    corrections: StrictInt = Field(2, ge=0, le=100)
    delta: float = Field(0.2, gt=0, lt=4)
    solver: Literal["bicgstab", "cg", "gmres"] = "bicgstab"
    iterations: StrictInt = Field(2, ge=1, le=1000)
    guide_below: float | None = Field(None, gt=0)
    correlated_noise: bool = False
    guidance: Literal["mmps", "spectral", "preconditioned"] = "mmps"

    def build(self) -> tuple[Sampler, Solver]:
        levels = noise_levels(self.steps, self.sigma_max, self.sigma_min, self.rho)
        corrector = Langevin(self.corrections, self.delta) if self.corrections else None
        below = self.guide_below or math.inf
        solver = Solver(self.solver, self.iterations, below, self.correlated_noise, self.guidance)
        if self.guidance == "preconditioned":  # only GMRES allows an inexact preconditioner
            solver = replace(solver, method="gmres", correlated_noise=True)
        return Sampler(levels, self._integrator(), corrector), solver

    def _integrator(self) -> Integrator:
        match self.method:
            case "adams_bashforth":
                return AdamsBashforth(self.order)
            case "ddim":
                return DDIM(self.eta)
            case "dpm_multistep":
                return DPMSolverMultistep(self.order, self.eta)
            case "dpm_2s":
                churn_max = self.churn_max or math.inf
                return DPMSolver2S(self.churn_rate, self.churn_min, churn_max, self.churn_inflation)

    @model_validator(mode="before")
    @classmethod
    def _fill_from_preset(cls, given: Any) -> Any:
        if not (isinstance(given, dict) and given.get("preset", "fast") == "fast"):
            return given
        # Spectral guidance would ignore these keys.
        return FAST | ({"guidance": "mmps"} if given.keys() & MMPS_KEYS else {}) | given

    @model_validator(mode="after")
    def _ranges_ascend(self) -> Self:
        if self.sigma_min >= self.sigma_max:
            raise ValueError(f"sigma_min is {self.sigma_min}. Make it less than sigma_max")
        if self.guide_below is not None and self.guide_below <= self.sigma_min:
            raise ValueError(
                f"guide_below is {self.guide_below}, so no level would be guided. "
                "Make it more than sigma_min"
            )
        if self.churn_max is not None and self.churn_min > self.churn_max:
            raise ValueError(f"churn_min is {self.churn_min}. Make it at most churn_max")
        return self
