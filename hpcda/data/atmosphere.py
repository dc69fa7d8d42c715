"""A small chaotic atmosphere: the `dinosaur` dynamical core under Held-Suarez forcing."""

import functools
import importlib.util
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hpcda.data.grid import Grid
from hpcda.data.layout import Layout
from hpcda.errors import InputError

FRAME_HOURS = 12
LEVELS = (250, 500, 850)
STEPS_PER_FRAME = 9  # of 80 minutes: a Courant number near 1.1 in the fastest jets, against √3
DIFFUSION_HOURS = 12  # the e-folding time of the shortest wave
DIFFUSION_ORDER = 3  # the power of the Laplacian
MEAN_SURFACE_PRESSURE = 1e5


class Atmosphere:
    """The dry primitive equations at T21 on sigma levels, over a flat Earth.

    States are dinosaur's: spectral, and without units.
    """

    def __init__(self, layers: int) -> None:
        import dinosaur

        specs = dinosaur.units.SimUnits.from_si()
        units = dinosaur.scales.units
        self.kelvin = specs.nondimensionalize(1 * units.degK)
        self.pascal = specs.nondimensionalize(1 * units.pascal)
        self.metre_per_second = specs.nondimensionalize(1 * units.meter / units.second)
        hour = specs.nondimensionalize(1 * units.hour)

        self.sphere = dinosaur.spherical_harmonic.Grid.T21()
        self.sigma = dinosaur.sigma_coordinates.SigmaCoordinates.equidistant(layers)
        coordinates = dinosaur.coordinate_systems.CoordinateSystem(self.sphere, self.sigma)
        self.layout = Layout(
            Grid.of(np.degrees(self.sphere.latitudes), np.degrees(self.sphere.nodal_axes[0])),
            surface=("surface_pressure",),
            atmospheric=("temperature", "u_component_of_wind", "v_component_of_wind"),
            levels=LEVELS,
        )

        # The semi-implicit scheme is stable about an isothermal state that is warmer than the air.
        self.reference_temperature = 288 * self.kelvin
        profile = np.full(layers, self.reference_temperature)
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

        noise = jax.random.normal(key, (self.sigma.layers, *self.sphere.nodal_shape))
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
        from dinosaur import vertical_interpolation

        pressure, *on_layers = self._nodal(state)
        aloft = vertical_interpolation.interp_sigma_to_pressure(
            tuple(on_layers),
            vertical_interpolation.PressureCoordinates(100.0 * np.array(LEVELS)),
            self.sigma,
            pressure,
        )
        return jnp.concatenate([pressure, *aloft]).T

    def on_layers(self, state: Any) -> jax.Array:
        """Surface pressure, then temperature, u and v on each sigma layer: the whole state."""
        return jnp.concatenate(self._nodal(state)).T

    def from_layers(self, channels: jax.Array) -> Any:
        """The inverse of `on_layers`. Waves that are too short for the core are dropped."""
        from dinosaur import primitive_equations, spherical_harmonic

        pressure, (temperature, u, v) = channels.T[:1], jnp.split(channels.T[1:], 3)
        vorticity, divergence = spherical_harmonic.uv_nodal_to_vor_div_modal(
            self.sphere, u * self.metre_per_second, v * self.metre_per_second
        )
        scalars = (
            temperature * self.kelvin - self.reference_temperature,
            jnp.log(pressure * self.pascal),
        )
        modal = (self.sphere.clip_wavenumbers(self.sphere.to_modal(field)) for field in scalars)
        return primitive_equations.State(vorticity, divergence, *modal)

    def _nodal(self, state: Any) -> tuple[jax.Array, ...]:
        """In SI units, each `(layers, lon, lat)`."""
        from dinosaur import spherical_harmonic

        temperature = self.reference_temperature + self.sphere.to_nodal(state.temperature_variation)
        u, v = spherical_harmonic.vor_div_to_uv_nodal(
            self.sphere, state.vorticity, state.divergence, clip=False
        )
        winds = u / self.metre_per_second, v / self.metre_per_second
        return self.surface_pressure(state), temperature / self.kelvin, *winds


@functools.cache
def atmosphere_of(layers: int) -> Atmosphere:
    """One for the process, so that a second use compiles nothing."""
    if importlib.util.find_spec("dinosaur") is None:
        raise InputError(
            "Simulating needs the dinosaur dynamical core. "
            "Install hpcda with its extra: pip install 'hpcda[simulate]'."
        )
    return Atmosphere(layers)
