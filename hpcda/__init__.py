"""Data assimilation with pretrained diffusion weather models, with no retraining."""
