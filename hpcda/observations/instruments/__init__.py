"""Kinds of observation that read whole columns of the model, one in each module."""
