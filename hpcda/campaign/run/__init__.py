"""What runs: the loop over cycles, the engine across ranks, and restarts."""
