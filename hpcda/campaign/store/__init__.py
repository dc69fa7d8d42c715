"""A campaign's files: Zarr stores that grow cycle by cycle, restart data and the folder's lock."""

from hpcda.campaign.store.ensemble import EnsembleStore
from hpcda.campaign.store.files import DamageError, write_atomically
from hpcda.campaign.store.locking import lock
from hpcda.campaign.store.reader import layout_of, open_store
from hpcda.campaign.store.reference import write_reference
from hpcda.campaign.store.schema import Diagnostic, Keep

__all__ = [
    "DamageError",
    "Diagnostic",
    "EnsembleStore",
    "Keep",
    "layout_of",
    "lock",
    "open_store",
    "write_atomically",
    "write_reference",
]
