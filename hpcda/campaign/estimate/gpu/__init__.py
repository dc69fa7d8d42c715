"""What a campaign's programs would cost on a GPU, by XLA's GPU compiler, which needs none."""
