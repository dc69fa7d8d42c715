"""Observation files of every format, read into one table of reports in the model's units."""

from hpcda.observations.readers.files import read_observations, read_reports
from hpcda.observations.readers.options import ReadOptions
from hpcda.observations.readers.writing import write_csv

__all__ = ["ReadOptions", "read_observations", "read_reports", "write_csv"]
