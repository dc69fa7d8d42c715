"""The instruments that a model can serve."""

from collections.abc import Mapping

from hpcda.data.layout import Layout
from hpcda.errors import naming
from hpcda.observations.instruments.barometer import Barometer
from hpcda.observations.instruments.base import Instrument
from hpcda.observations.instruments.occultation import Occultation
from hpcda.observations.instruments.own import Own
from hpcda.observations.instruments.sounder import Sounder
from hpcda.observations.readers import ReadOptions

BUILT_IN = Barometer(), Occultation(), Sounder()


def built_in(layout: Layout, has_ground: bool = True) -> dict[str, Instrument]:
    """By variable. What the model predicts needs none, unless it is a pressure at no height."""
    own = set(layout.variables) - (set() if has_ground else {Barometer.variable})
    aloft = set(layout.atmospheric if len(layout.levels) > 1 else ())
    return {
        instrument.variable: instrument
        for instrument in BUILT_IN
        if instrument.variable not in own and set(instrument.fields(layout)) <= aloft
    }


def options_for(own: Mapping[str, Own], options: ReadOptions) -> ReadOptions:
    """With which tables may have the users' variables, and keep the columns that those ask for."""
    kept = [*options.keep, *(name for operator in own.values() for name in operator.own_columns)]
    variables = {name: name for name in own} | options.variables
    return options.model_copy(update={"keep": tuple(dict.fromkeys(kept)), "variables": variables})


def users(functions: Mapping[str, str], layout: Layout) -> dict[str, Own]:
    with naming("observations.operators"):
        return {name: Own.load(name, source, layout) for name, source in functions.items()}
