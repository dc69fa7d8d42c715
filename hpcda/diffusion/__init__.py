"""Samplers for diffusion models, and their guidance by observations. Arrays only."""

from hpcda.diffusion.guidance import Observations, guide
from hpcda.diffusion.levels import noise_levels
from hpcda.diffusion.methods import (
    DDIM,
    AdamsBashforth,
    DPMSolver2S,
    DPMSolverMultistep,
    Langevin,
    Method,
)
from hpcda.diffusion.sampler import Denoiser, Noise, Sampler, sample
from hpcda.diffusion.solvers import Solution, Solver, solve

__all__ = [
    "DDIM",
    "AdamsBashforth",
    "DPMSolver2S",
    "DPMSolverMultistep",
    "Denoiser",
    "Langevin",
    "Method",
    "Noise",
    "Observations",
    "Sampler",
    "Solution",
    "Solver",
    "guide",
    "noise_levels",
    "sample",
    "solve",
]
