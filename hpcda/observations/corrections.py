"""What the departures teach about the observations: their biases, and the error in time.

Between two frames, the state is taken as a straight line. That errs at random, most in the middle,
and it misses the tides. Each is learned for every variable and level, or channel.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from hpcda.data.layout import Layout
from hpcda.observations.anchoring import nearness
from hpcda.observations.operators.interpolation import nearest_nodes
from hpcda.observations.quantities import layer_of, quantity_of

TIME = "time"  # the source of what is learned about the time between frames
# By name: a layer's bounds in hPa, and the usual mean and deviation of its temperature.
THICKNESSES = {"thickness_1000_300": (1000, 300, 260, 10), "thickness_200_50": (200, 50, 215, 7)}
WIDEST_ZENITH = 60.0  # degrees

STIFFNESS = 20.0  # observations, as which a coefficient's last value counts
BIAS_CYCLES = 4  # over which a bias is averaged, for the noise of the anchors
TIME_CYCLES = 8  # over which the errors in time are averaged, since weather hides them in one
MISSTATED = 0.02  # the prior weight, per observation, that the stated errors are right

Terms = dict[str, float]


@dataclass(frozen=True)
class Corrections:
    """The learned terms, by source and quantity.

    The methods take a cycle's placed rows. Those with a `source` have their bias corrected.
    """

    terms: dict[tuple[str, str], Terms] = field(default_factory=dict)

    def applied(self, rows: pd.DataFrame, layout: Layout, step: float) -> tuple[np.ndarray, ...]:
        """Each row's bias, and its deviation from the line between frames `step` hours apart."""
        bias, deviation = np.zeros((2, len(rows)))
        for key, members in _groups(rows, layout):
            own, terms = rows.iloc[members], self.terms.get(key, {})
            predictors = _tides(own, step) if key[0] == TIME else _predictors(own)
            bias[members] += predictors.to_numpy() @ [terms.get(name, 0) for name in predictors]
            if key[0] == TIME:
                deviation[members] = terms.get("deviation", own["error"].to_numpy()) * _midway(own)
        return bias, deviation

    def refitted(self, rows: pd.DataFrame, layout: Layout, step: float) -> "Corrections":
        """To assimilated rows, with their corrected departures `before` and `after` the update.

        Each has a `share` in its observation. The analysis's own `shortfall` is no bias of theirs.
        """
        terms, weight = dict(self.terms), nearness(rows, layout)
        for key, members in _groups(rows, layout):
            own, known = rows.iloc[members], self.terms.get(key, {})
            if key[0] == TIME:
                terms[key] = _next_in_time(known, own, step)
            else:
                terms[key] = _next_bias(known, own, weight[members])
        return Corrections(terms)


def thicknesses(rows: pd.DataFrame, layout: Layout, state: np.ndarray) -> dict[str, np.ndarray]:
    """The `THICKNESSES` of a state over the rows, as standardised mean temperatures."""
    if "temperature" not in layout.atmospheric:
        return {}
    nodes, levels = nearest_nodes(layout.globe, rows["lat"], rows["lon"]), np.sort(layout.levels)
    channels = np.array(layout.channels_of("temperature"))[np.argsort(layout.levels)]
    columns, found = state.reshape(-1, state.shape[-1])[:, channels], {}
    for name, (bottom, top, usual, deviation) in THICKNESSES.items():
        heights = np.linspace(np.log(top), np.log(bottom), 32)
        shares = [np.interp(heights, np.log(levels), unit).mean() for unit in np.eye(len(levels))]
        found[name] = np.nan_to_num((columns @ np.array(shares) - usual) / deviation)[nodes]
    return found


def _groups(rows: pd.DataFrame, layout: Layout) -> Iterator[tuple[tuple[str, str], np.ndarray]]:
    layer = np.where(rows["channel"].isna() & bool(layout.levels), layer_of(rows, layout), 0)
    keys = pd.DataFrame({"quantity": quantity_of(rows), "layer": layer})
    sources = [rows["source"].to_numpy()] + [np.full(len(rows), TIME)] * bool(rows["age"].any())
    for source in sources:
        for (name, _, level), members in keys.groupby(
            [source, "quantity", "layer"]
        ).indices.items():
            variable, sensor, channel = rows[["variable", "sensor", "channel"]].iloc[members[0]]
            quantity = f"{variable}@{sorted(layout.levels)[level - 1]}" if level else variable
            if name and (name != TIME or rows["age"].iloc[members].any()):
                yield (name, quantity if np.isnan(channel) else f"{sensor} {channel:g}"), members


def _predictors(rows: pd.DataFrame) -> pd.DataFrame:
    """Those of Harris and Kelly (2001) for a sounder, and for any other a constant."""
    predictors = pd.DataFrame({"constant": np.ones(len(rows))})
    if rows["channel"].isna().all():
        return predictors
    angle = rows["zenith"].to_numpy() / WIDEST_ZENITH
    air = {name: rows[name].to_numpy() for name in THICKNESSES if name in rows}
    return predictors.assign(zenith=angle, zenith_squared=angle**2, **air)


def _next_bias(known: Terms, rows: pd.DataFrame, weight: np.ndarray) -> Terms:
    """A fit to the analysis's residuals, held back by the last values (Miyoshi et al. 2010)."""
    predictors, cycles = _predictors(rows), known.get("cycles", 0) + 1
    residual = (rows["after"] - rows["shortfall"]).to_numpy()
    # The constant yields first, or a predictor that hardly varies would take part of it.
    priors = np.where(predictors.columns == "constant", 1, STIFFNESS)
    steps = _ridge(predictors.to_numpy(), residual, weight * _weight(rows), priors)
    steps /= min(cycles, BIAS_CYCLES)
    terms = {name: known.get(name, 0) + step for name, step in zip(predictors, steps, strict=True)}
    mean = float(np.mean(predictors.to_numpy() @ list(terms.values())))
    return terms | {"mean": mean, "cycles": cycles}


def _midway(rows: pd.DataFrame) -> np.ndarray:
    """0 at either frame, and 1 halfway."""
    age = rows["age"].to_numpy()
    return 4 * age * (1 - age)


def _tides(rows: pd.DataFrame, step: float) -> pd.DataFrame:
    """What a straight line between the frames misses of waves that follow the sun.

    A sounder passes at fixed local times, so its tide is part of its bias.
    """
    if rows["channel"].notna().any():
        return pd.DataFrame(index=range(len(rows)))
    age, lat, lon = rows[["age", "lat", "lon"]].to_numpy(float).T
    hour = (rows["time"].to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "h") + lon / 15
    waves: dict[str, np.ndarray] = {}
    for name, period, power in (("diurnal", 24, 1), ("semidiurnal", 12, 3)):
        own, newer, older = (
            np.exp(2j * np.pi * (hour + step * later) / period) for later in (0, age, age - 1)
        )
        missed = (own - age * older - (1 - age) * newer) * np.cos(np.radians(lat)) ** power
        waves |= {f"{name}_cos": missed.real, f"{name}_sin": missed.imag}
    return pd.DataFrame(waves).fillna(0)


def _next_in_time(known: Terms, rows: pd.DataFrame, step: float) -> Terms:
    """The tides are fitted to the residuals, and the deviation to Desroziers' estimate."""
    tides, (before, after, error) = (
        _tides(rows, step),
        rows[["before", "after", "error"]].to_numpy().T,
    )
    steps = _ridge(tides.to_numpy(), after, _weight(rows), STIFFNESS) / TIME_CYCLES
    terms = {name: known.get(name, 0) + step for name, step in zip(tides, steps, strict=True)}

    cycles, weight = known.get("cycles", 0) + 1, _weight(rows, power=2)
    shapes = np.stack([np.ones(len(rows)), _midway(rows) ** 2], axis=1)
    priors = np.array([MISSTATED * weight.sum(), STIFFNESS / 4])
    excess = _ridge(shapes, before * after - error**2, weight, priors)[1] / min(cycles, TIME_CYCLES)
    variance = known.get("deviation", rows["stated"].median()) ** 2 + excess
    return terms | {"deviation": max(variance, 0) ** 0.5, "cycles": cycles}


def _weight(rows: pd.DataFrame, power: int = 1) -> np.ndarray:
    """A superobservation counts once, and a row that is vaguer than most counts less."""
    precision = (rows["error"].median() / rows["error"]).clip(upper=1) ** 2
    return (rows["share"] * precision**power).to_numpy()


def _ridge(
    predictors: np.ndarray, values: np.ndarray, weight: np.ndarray, prior: np.ndarray | float
) -> np.ndarray:
    weighed = predictors.T * weight
    stiff = weighed @ predictors + prior * np.eye(predictors.shape[1])
    return np.linalg.solve(stiff, weighed @ values)
