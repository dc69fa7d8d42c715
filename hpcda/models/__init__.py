"""Diffusion models that the filter can drive."""
