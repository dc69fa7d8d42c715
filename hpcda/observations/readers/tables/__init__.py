"""Tables with one observation in each row, or with a column per variable."""

from hpcda.observations.readers.tables.reading import read_table
from hpcda.observations.readers.tables.schema import IncompleteError

__all__ = ["IncompleteError", "read_table"]
