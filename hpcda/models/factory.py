"""From `model.factory` and its options to a user's model."""

from collections.abc import Mapping
from typing import Any

from hpcda.diffusion.precision import full_precision
from hpcda.errors import InputError, suggest
from hpcda.importing import call_with_options, installed
from hpcda.models.forecaster import Forecaster
from hpcda.models.plugin import Plugin

ENTRY_POINTS = "hpcda.models"
BUILT_IN = {
    name: f"hpcda.models.{name}:{name}"
    for name in ("earth2studio", "lorenz96", "physics", "weathernext2")
}


def find_factory(factory: str) -> str:
    """The `module:function` that a built-in's or an entry point's name stands for."""
    if ":" in factory or factory in BUILT_IN:
        return BUILT_IN.get(factory, factory)
    if factory not in (known := installed(ENTRY_POINTS)):
        raise InputError(
            f"No installed model is called {factory!r}. {suggest(factory, BUILT_IN | known)} "
            "Or write file.py:function or module:function."
        )
    return known[factory]


@full_precision()
def load_model(factory: str, options: Mapping[str, Any]) -> Plugin | Forecaster:
    """Call the factory with the options as its keywords."""
    model = call_with_options(find_factory(factory), options, factory, "model.options")
    if not isinstance(model, Plugin | Forecaster):
        raise InputError(
            f"{factory} returns {type(model).__name__}. Return hpcda.Forecaster(advance, grid, "
            "variables), or for a diffusion model hpcda.Plugin(model, grid, variables)."
        )
    return model
