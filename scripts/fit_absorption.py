"""Fit the microwave sounders' absorption to a line-by-line model, ITU-R P.676-12, or check the fit.

pip install itur==0.4.0
python -m scripts.fit_absorption                  # rewrites the package's absorption.txt
python -m scripts.fit_absorption --check ERA5.nc  # errors on real profiles

The fit sees only made-up profiles, from a fixed seed. The check takes one global frame of
temperature and specific humidity on pressure levels, such as the one in the wheel of `neuralgcm`.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from itur.models import itu676
from scipy.special import logsumexp

from hpcda.data.units import GRAVITY
from hpcda.observations.instruments import radiative_transfer as transfer
from hpcda.observations.instruments.air import DRIEST, WATER_TO_AIR
from hpcda.observations.instruments.channels import BANDS, Band
from hpcda.observations.standard_atmosphere import GAS_CONSTANT

FITTED_PROFILES, CHECKED_PROFILES = 24, 32
SECANTS = np.array([1, 1.2, 1.5, 2, 2.9])
GENCAST_LEVELS = [50, 100, 150, 200, 250, 300, 400, 500, 600, 700, 850, 925, 1000]
FLOOR, EMISSIVITY = 1000.0, 0.7  # in the check


def frequencies(band: Band) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's nodes and weights over the band. Oxygen's lines are near, so it needs more."""
    nodes, weights = np.polynomial.legendre.leggauss(3 if band.is_humidity else 7)
    middles = np.unique([band.centre - band.offset, band.centre + band.offset])
    weights = np.tile(weights, len(middles))
    return (middles[:, None] + nodes * band.width / 2).ravel(), weights / weights.sum()


def line_by_line(
    band: Band, edges: np.ndarray, temperature: np.ndarray, humidity: np.ndarray
) -> np.ndarray:
    """Vertical optical depths `(frequency, profile, layer)`, from `(profile, layer)`."""
    pressure = (edges[:-1] + edges[1:]) / 2
    vapour = humidity * pressure / (WATER_TO_AIR + (1 - WATER_TO_AIR) * humidity)
    virtual = temperature * (1 + (1 / WATER_TO_AIR - 1) * humidity)
    kilometres = GAS_CONSTANT * virtual / GRAVITY * np.diff(edges) / pressure / 1000
    # It takes the pressure of the dry air alone, and the vapour's density in g/m³.
    air = np.broadcast_arrays(
        frequencies(band)[0][:, None, None],
        pressure - vapour,
        216.7 * vapour / temperature,
        temperature,
    )
    decibels = itu676.gamma_exact(*(part.ravel() for part in air)).value.reshape(air[0].shape)
    return decibels * np.log(10) / 10 * kilometres


def made_up_profiles() -> tuple[np.ndarray, np.ndarray]:
    """From polar night to desert, and from nearly dry to saturated."""
    random, pressure = np.random.default_rng(0), transfer.CENTRES
    ground = np.linspace(230, 312, FITTED_PROFILES)[:, None]
    stratosphere = random.permutation(np.linspace(185, 240, FITTED_PROFILES))[:, None]
    temperature = np.maximum(ground * (pressure / 1000) ** 0.17, stratosphere)
    temperature += random.normal(0, 4, temperature.shape)
    saturated = 6.112 * np.exp(17.67 * (temperature - 273.15) / (temperature - 29.65))
    most = np.minimum(WATER_TO_AIR * saturated / pressure, 0.028 * pressure / 1000)
    return temperature, most * random.uniform(0.05, 1, most.shape)


def least_squares(terms: np.ndarray, target: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """`(layer, term)`, from `(term, ..., layer)` and twice `(..., layer)`."""
    terms = (terms * weight).reshape(len(terms), -1, target.shape[-1])
    target = (target * weight).reshape(-1, target.shape[-1])
    return np.array([np.linalg.lstsq(a, b)[0] for a, b in zip(terms.T, target.T, strict=True)])


def fit(band: Band) -> np.ndarray:
    """`(layer, term)`. Dry air and vapour are fitted apart, lest one stand in for the other."""
    (temperature, humidity), weights = made_up_profiles(), frequencies(band)[1]
    dry = line_by_line(band, transfer.EDGES, temperature, 0 * humidity)
    wet = np.tensordot(weights, line_by_line(band, transfer.EDGES, temperature, humidity) - dry, 1)
    secant = SECANTS[:, None, None]
    terms = np.array([transfer.optical_depths(t, temperature, humidity, secant) for t in np.eye(8)])

    slant = secant * dry.cumsum(axis=-1)[:, None]
    to_space = -logsumexp(-slant, axis=0, b=weights[:, None, None, None])
    effective = np.diff(to_space, axis=-1, prepend=0)
    return np.hstack(
        [
            least_squares(terms[:4], effective, 1 / effective),
            least_squares(terms[4:, 0], wet, 1 / humidity),
        ]
    )


def exact(
    band: Band,
    levels: np.ndarray,
    temperature: np.ndarray,
    humidity: np.ndarray,
    secant: np.ndarray,
) -> np.ndarray:
    """Frequency by frequency, on 100 layers of its own, and without the package's sums."""
    edges = FLOOR * np.linspace(0, 1, 101) ** 1.5
    at = np.log((edges[:-1] + edges[1:]) / 2)
    air, logs = (
        np.array([np.interp(at, np.log(levels), column) for column in field])
        for field in (temperature, np.log(humidity.clip(DRIEST)))
    )
    depths = line_by_line(band, edges, air, np.exp(logs)) * secant[:, None]
    emitted, below = air * -np.expm1(-depths), depths.cumsum(axis=-1)
    whole = np.exp(-below[..., -1])
    up = np.sum(emitted * np.exp(depths - below), axis=-1)
    down = np.sum(emitted * np.exp(below - below[..., -1:]), axis=-1)
    down += transfer.COSMIC_BACKGROUND * whole
    skin = np.array([np.interp(FLOOR, levels, column) for column in temperature])
    return frequencies(band)[1] @ (up + whole * (EMISSIVITY * skin + (1 - EMISSIVITY) * down))


def check(path: Path) -> dict[str, dict[str, float]]:
    """Errors in K by band, on all of the file's levels and on GenCast's."""
    random, names = np.random.default_rng(1), ["temperature", "specific_humidity"]
    frame = xr.load_dataset(path)[names].squeeze().sortby("level")
    frame = frame.stack(place=["latitude", "longitude"]).transpose("place", "level")
    frame = frame.isel(place=random.choice(frame.sizes["place"], CHECKED_PROFILES, replace=False))
    secant = 1 / np.cos(np.radians(random.uniform(0, 65, CHECKED_PROFILES)))
    ones, results = np.ones(CHECKED_PROFILES, np.int32), {}
    for index, band in enumerate(BANDS):
        right = exact(band, frame.level.values, *(frame[name].values for name in names), secant)
        found = results[", ".join(f"{name} {n}" for name, n in band.numbers.items())] = {}
        for cut in frame, frame.sel(level=GENCAST_LEVELS):
            air = transfer.to_layers(cut.level.values, *(cut[name].values for name in names))
            view = index * ones, secant, FLOOR * ones, EMISSIVITY * ones
            error, count = np.asarray(transfer.brightness(*air, *view)) - right, cut.sizes["level"]
            found[f"mean, {count} levels"] = error.mean()
            found[f"rms, {count}"] = np.sqrt(np.mean(error**2))
            found[f"worst, {count}"] = np.abs(error).max()
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--check", type=Path, metavar="ERA5.nc", help="check, and fit nothing")
    path = parser.parse_args().check
    itu676.change_version(12)
    if path:
        results = check(path)
        print(pd.DataFrame(results).T.to_string(float_format="{:.2f}".format))
        print(json.dumps(results))
    else:
        header = (
            "Made by scripts/fit_absorption.py, from ITU-R P.676-12.\n"
            "A line has the terms of optical_depths: for each band in turn, its layers top down."
        )
        np.savetxt(transfer.ABSORPTION, np.vstack([fit(b) for b in BANDS]), "%.4g", header=header)


if __name__ == "__main__":
    main()
