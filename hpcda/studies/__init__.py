"""Sweeps: a grid of settings and seeds, each a campaign, and their comparison."""
