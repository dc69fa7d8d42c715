"""What to tell a user whose run is out of memory."""

from collections.abc import Iterator
from contextlib import contextmanager

from hpcda.config.tables import ModelTable
from hpcda.errors import RunError

# XLA has no class for these, and raises them as RuntimeError or ValueError, by call and backend.
_XLA_SIGNS = ("resource_exhausted", "out of memory", "out_of_memory")


@contextmanager
def explaining_allocation(model: ModelTable) -> Iterator[None]:
    """Turn a failed allocation, on the host or a device, into a `RunError`."""
    try:
        yield
    except MemoryError as error:
        more = "ask for more memory per rank (Slurm's --mem)"
        raise _advice("host", error, model, more) from error
    except (RuntimeError, ValueError) as error:
        if not any(sign in str(error).lower() for sign in _XLA_SIGNS):
            raise
        raise _advice("device", error, model, "use devices with more memory") from error


def _advice(place: str, error: Exception, model: ModelTable, more: str) -> RunError:
    fixes = [f"lower model.batch from {model.batch}"] if model.batch > 1 else []
    if model.checkpoint and not model.rematerialise:
        fixes.append("set model.rematerialise = true")
    fixes += ["spread the particles over more ranks", more]
    cause = str(error).strip().partition("\n")[0].rstrip(".") or type(error).__name__
    can_narrow = model.checkpoint and model.precision != "bfloat16"
    narrower = 'model.precision = "bfloat16", or ' if can_narrow else ""
    return RunError(
        f"The {place} is out of memory ({cause}). Complete cycles and finished particles are "
        f"safe. To go on in the same folder, {', or '.join(fixes)}. "
        f"In a new folder, you can also try {narrower}fewer filter.particles."
    )
