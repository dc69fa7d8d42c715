"""A campaign. Imports point one way: `run` → `estimate` → `programs` → `inputs`."""
