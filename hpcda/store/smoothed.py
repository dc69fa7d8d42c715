"""The note beside a smoothed store, which says what it was made from."""

import json

from hpcda.errors import InputError
from hpcda.store import files
from hpcda.store.ensemble import EnsembleStore

FORMAT_VERSION = 2  # a store of an earlier smoother is made anew, not continued


def prepare_smoothed(store: EnsembleStore, cycles: int, lag: int) -> None:
    """A store of another lag, or from before the campaign was extended, is made anew."""
    note = store.path.with_suffix(".json")
    wanted = json.dumps({"format": FORMAT_VERSION, "cycles": cycles, "lag": lag}) + "\n"
    if not (note.is_file() and note.read_text(errors="replace") == wanted):
        if store.path.exists() and not note.is_file():
            raise InputError(f"{store.path} would be overwritten. Move or delete it.")
        files.remove(store.path)
        files.write_atomically(note, wanted)
    store.create()
