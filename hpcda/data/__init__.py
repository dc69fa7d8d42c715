"""Grids, variables and units, gridded files, and the simulated atmosphere."""
