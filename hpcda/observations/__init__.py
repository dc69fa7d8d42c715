"""Observation operators, and the networks that supply each cycle with observations."""
