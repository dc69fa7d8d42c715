"""A campaign's files: Zarr stores that grow cycle by cycle, restart data and the folder's lock."""

from hpcda.store.ensemble import EnsembleStore
from hpcda.store.files import DamageError, write_atomically
from hpcda.store.locking import lock
from hpcda.store.reader import first_cycle, layout_of, open_store
from hpcda.store.reference import write_reference
from hpcda.store.schema import Keep

__all__ = [
    "DamageError",
    "EnsembleStore",
    "Keep",
    "first_cycle",
    "layout_of",
    "lock",
    "open_store",
    "write_atomically",
    "write_reference",
]
