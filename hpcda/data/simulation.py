"""A small chaotic atmosphere: the `dinosaur` dynamical core under Held-Suarez forcing."""

import functools
import importlib.util
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import netCDF4
import numpy as np
import xarray as xr
from tqdm import tqdm

from hpcda.data.grid import Grid
from hpcda.data.layout import Layout
from hpcda.errors import InputError, RunError

START = "2000-01-01"
FRAME_HOURS = 12
FRAMES_PER_DAY = 24 // FRAME_HOURS
LEVELS = (250, 500, 850)
BYTES_PER_DAY = 165_000  # in float32; packing halves it at least
MAX_DAYS = 36_500
MAX_SEED = 2**32 - 1

SIGMA_LAYERS = 8
STEPS_PER_FRAME = (
    9  # 80 minutes: a Courant number near 1.1 in the fastest jets, against a limit of √3
)
DIFFUSION_HOURS = 12  # the e-folding time of the shortest wave
DIFFUSION_ORDER = 3  # the power of the Laplacian
MEAN_SURFACE_PRESSURE = 1e5

# A value outside its range means that the run has blown up. Packed files span the same ranges.
RANGES = {
    "surface_pressure": (85_000.0, 115_000.0),
    "temperature": (120.0, 380.0),
    "u_component_of_wind": (-160.0, 160.0),
    "v_component_of_wind": (-160.0, 160.0),
}


def simulate(
    path: str | Path, *, days: int, seed: int = 0, spin_up_days: int = 120, pack: bool = False
) -> Path:
    """Write `2 * days` frames of weather, 12 hours apart, to a NetCDF file.

    The atmosphere starts at rest with noise drawn from `seed`, and its first `spin_up_days` are
    dropped. Fields are `(time, [level], lat, lon)`, in float32 or, with `pack`, in compressed
    16-bit integers. The file appears, or is replaced, only once it is complete. One frame is in
    memory at a time.
    """
    path = Path(path)
    _check_range("days", days, 1, MAX_DAYS)
    _check_range("spin_up_days", spin_up_days, 0, MAX_DAYS)
    _check_range("seed", seed, 0, MAX_SEED)
    _check_destination(path, size=days * BYTES_PER_DAY // (2 if pack else 1))
    if importlib.util.find_spec("dinosaur") is None:
        raise InputError(
            "Simulating needs the dinosaur dynamical core. "
            "Install hpcda with its extra: pip install 'hpcda[simulate]'."
        )

    frames = _frames(seed, spin_up_days * FRAMES_PER_DAY, days * FRAMES_PER_DAY)
    description = {
        "title": "Held-Suarez atmosphere",
        "source": f"hpcda simulate: dinosaur at T21, seed {seed}, {spin_up_days} days of spin-up",
    }
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        _write(partial, frames, description, pack)
        partial.replace(path)
    except (OSError, RuntimeError) as error:  # netCDF4 reports a full disk as a RuntimeError
        raise RunError(f"Could not make {path}: {error}") from error
    finally:
        partial.unlink(missing_ok=True)
    return path


class _Atmosphere:
    """The dry primitive equations at T21 on sigma levels, over a flat Earth.

    States are dinosaur's: spectral, and without units.
    """

    def __init__(self) -> None:
        import dinosaur

        specs = dinosaur.units.SimUnits.from_si()
        units = dinosaur.scales.units
        self.kelvin = specs.nondimensionalize(1 * units.degK)
        self.pascal = specs.nondimensionalize(1 * units.pascal)
        self.metre_per_second = specs.nondimensionalize(1 * units.meter / units.second)
        hour = specs.nondimensionalize(1 * units.hour)

        self.sphere = dinosaur.spherical_harmonic.Grid.T21()
        self.sigma = dinosaur.sigma_coordinates.SigmaCoordinates.equidistant(SIGMA_LAYERS)
        coordinates = dinosaur.coordinate_systems.CoordinateSystem(self.sphere, self.sigma)
        self.layout = Layout(
            Grid.of(np.degrees(self.sphere.latitudes), np.degrees(self.sphere.nodal_axes[0])),
            surface=("surface_pressure",),
            atmospheric=("temperature", "u_component_of_wind", "v_component_of_wind"),
            levels=LEVELS,
        )

        # The semi-implicit scheme is stable about an isothermal state that is warmer than the air.
        self.reference_temperature = 288 * self.kelvin
        profile = np.full(SIGMA_LAYERS, self.reference_temperature)
        orography = np.zeros(self.sphere.modal_shape)
        stepping = dinosaur.time_integration
        equations = stepping.compose_equations(
            [
                dinosaur.primitive_equations.PrimitiveEquationsSigma(
                    profile, orography, coordinates, specs
                ),
                dinosaur.held_suarez.HeldSuarezForcingSigma(coordinates, specs, profile),
            ]
        )
        time_step = FRAME_HOURS * hour / STEPS_PER_FRAME
        diffusion = stepping.horizontal_diffusion_step_filter(
            self.sphere, time_step, DIFFUSION_HOURS * hour, DIFFUSION_ORDER
        )
        step = stepping.step_with_filters(stepping.imex_rk_sil3(equations, time_step), [diffusion])
        self.integrate = stepping.repeated(step, STEPS_PER_FRAME)

    @functools.partial(jax.jit, static_argnums=0)
    def start(self, key: jax.Array) -> Any:
        """Air at rest at 260 K, with the noise of 1 K from which eddies grow."""
        from dinosaur.primitive_equations import State

        noise = jax.random.normal(key, (SIGMA_LAYERS, *self.sphere.nodal_shape))
        variation = (260 + noise) * self.kelvin - self.reference_temperature
        variation = self.sphere.clip_wavenumbers(self.sphere.to_modal(variation))
        zero = jnp.zeros_like(variation)
        return self.restore_mass(State(zero, zero, variation, log_surface_pressure=zero[:1]))

    @functools.partial(jax.jit, static_argnums=0)
    def advance(self, state: Any) -> Any:
        """The state one frame later."""
        return self.restore_mass(self.integrate(state))

    def restore_mass(self, state: Any) -> Any:
        """Rescale surface pressure to its global mean: stepping its logarithm leaks mass."""
        pressure = self.surface_pressure(state)
        mean = self.sphere.integrate(pressure) / self.sphere.integrate(jnp.ones_like(pressure))
        # The harmonic of degree 0 is the constant 1 / √(4π).
        shift = np.sqrt(4 * np.pi) * jnp.log(MEAN_SURFACE_PRESSURE / mean)
        return state.replace(log_surface_pressure=state.log_surface_pressure.at[:, 0, 0].add(shift))

    def surface_pressure(self, state: Any) -> jax.Array:
        """In Pa, `(1, lon, lat)`."""
        return jnp.exp(self.sphere.to_nodal(state.log_surface_pressure)) / self.pascal

    @functools.partial(jax.jit, static_argnums=0)
    def fields(self, state: Any) -> jax.Array:
        """The layout's channels in SI units, `(lat, lon, channel)`."""
        from dinosaur import spherical_harmonic, vertical_interpolation

        pressure = self.surface_pressure(state)
        temperature = self.reference_temperature + self.sphere.to_nodal(state.temperature_variation)
        u, v = spherical_harmonic.vor_div_to_uv_nodal(
            self.sphere, state.vorticity, state.divergence, clip=False
        )
        aloft = vertical_interpolation.interp_sigma_to_pressure(
            (temperature / self.kelvin, u / self.metre_per_second, v / self.metre_per_second),
            vertical_interpolation.PressureCoordinates(100.0 * np.array(LEVELS)),
            self.sigma,
            pressure,
        )
        return jnp.concatenate([pressure, *aloft]).T


@functools.cache
def _atmosphere() -> _Atmosphere:
    """One for the process, so that a second simulation compiles nothing."""
    return _Atmosphere()


def _frames(seed: int, dropped: int, kept: int) -> Iterator[xr.Dataset]:
    """The frames after the spin-up, each with a time axis of length 1."""
    atmosphere = _atmosphere()
    state = atmosphere.start(jax.random.key(np.uint32(seed)))
    for index in tqdm(range(-dropped, kept), desc="Simulating", unit="frame", disable=None):
        state = atmosphere.advance(state)
        channels = np.asarray(atmosphere.fields(state), np.float32)
        frame = atmosphere.layout.unstack(channels[None], ["time"])
        for name, (low, high) in RANGES.items():
            values = frame[name].values
            if not np.all((low < values) & (values < high)):
                raise RunError(
                    f"The simulation blew up on day {(dropped + index) // FRAMES_PER_DAY + 1}, "
                    f"spin-up included: {name} is not finite or not between {low:g} and {high:g}. "
                    "Try another seed."
                )
        if index >= 0:
            yield frame


def _write(
    path: Path, frames: Iterator[xr.Dataset], description: dict[str, str], pack: bool
) -> None:
    """xarray lays the file out from the first frame; it cannot append, so netCDF4 adds the rest."""
    clock = {"standard_name": "time", "units": f"hours since {START}", "calendar": "standard"}
    first = next(frames).assign_coords(time=("time", [0], clock)).assign_attrs(description)
    encoding = {name: _packing(*limits) for name, limits in RANGES.items()} if pack else None
    first.to_netcdf(path, engine="netcdf4", encoding=encoding, unlimited_dims=["time"])
    with netCDF4.Dataset(path, "a") as file:
        for name in RANGES:
            file[name].set_var_chunk_cache(size=0)  # a frame is written once and never read
        for index, frame in enumerate(frames, start=1):
            file["time"][index] = index * FRAME_HOURS
            for name in RANGES:
                file[name][index] = frame[name].values[0]


def _packing(low: float, high: float) -> dict[str, Any]:
    """The CF encoding of this range in 16 bits, clear of the fill value."""
    return {
        "dtype": "int16",
        "add_offset": np.float32((low + high) / 2),
        "scale_factor": np.float32((high - low) / 65_000),
        "_FillValue": np.iinfo(np.int16).min,
        "zlib": True,
    }


def _check_range(name: str, value: int, low: int, high: int) -> None:
    if not isinstance(value, int | np.integer) or not low <= value <= high:
        raise InputError(f"{name} is {value!r}. Give a whole number from {low} to {high}.")


def _check_destination(path: Path, size: int) -> None:
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a regular file. Name a file, such as series.nc.")
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {path.parent}. Create it first.")
    if not os.access(path.parent, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write {path}: {path.parent} is read-only. Choose another folder.")
    free = shutil.disk_usage(path.parent).free
    if size > free:
        raise InputError(
            f"{path} needs {size / 1e6:.0f} MB, and its disk has {free / 1e6:.0f} MB free. "
            "Ask for fewer days or choose another folder."
        )
