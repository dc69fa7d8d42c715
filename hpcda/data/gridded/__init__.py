"""Gridded files, opened lazily and given one shape."""

from hpcda.data.gridded.frames import Frames

__all__ = ["Frames"]
