"""Campaigns that no filter ran, in the real formats: members are the truth plus known noise."""

import json
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import scipy.fft
import xarray as xr

from hpcda.config.filter import FilterTable
from hpcda.data.grid import Grid
from hpcda.data.layout import Layout
from hpcda.observations.quality import Status
from hpcda.store import EnsembleStore, Keep, write_reference
from hpcda.store.diagnostics import filter_diagnostics
from hpcda.store.draws import write_draws
from hpcda.store.feedback import write_feedback

SEA = "sea_surface_temperature"
LAYOUT = Layout(Grid.equiangular(15), (SEA,), ("temperature", "u_component_of_wind"), (500, 850))
OBSERVATION_ERROR = 0.1
FILTER_DIAGNOSTICS = filter_diagnostics(FilterTable(method="guided").build())


def time_of(cycle):
    return np.datetime64("2019-03-29T12", "s") + np.timedelta64(12, "h") * cycle


@dataclass
class MadeUp:
    """The truth and the members are drawn around one centre, so `spread = 1` is calibrated.

    The filter's error is `error` times `growth ** cycle`, and the free ensemble's is 1.
    """

    layout: Layout = LAYOUT
    cycles: int = 4
    members: int = 8
    free: int = 5
    keep: Keep = field(default_factory=Keep)
    reference: bool = True
    verified: int | None = None
    error: float = 0.3
    growth: float = 1.0
    spread: float = 1.0
    misfit: float = 1.0
    ancestors: int = 5
    rejected: float = 0.0
    troubled: bool = False  # whether the fault is only from 0° to 90° E, north of 20° N
    inflation: float | None = None
    idle: tuple = ()
    observed: tuple = ("temperature",)
    stride: int = 2
    draws: int = 6
    settings: dict = field(default_factory=dict)

    def write(self, folder):
        folder.mkdir(parents=True)
        lat, lon = np.radians(self.layout.grid.nodes()).reshape(2, *self.layout.grid.shape)
        self.land = np.sin(3 * lon) * np.cos(lat) ** 2 * np.cos(4 * lat + np.sin(5 * lon)) > 0.3
        self.corner = ((lat > 0.35) & (lon < 1.57))[..., None]
        self.climate = 250 + 30 * np.cos(lat)[..., None]
        cycles = np.arange(-1, (self.verified or self.cycles) + 1 if self.reference else 1)
        frames = self.layout.unstack(np.stack(list(map(self.truth, cycles))), ["time"])
        frames["land_sea_mask"] = ("lat", "lon"), self.land.astype("f4")
        write_reference(folder, frames.assign_coords(time=time_of(cycles)))
        del frames
        for name, size in {"analysis": self.members, "free": self.free}.items():
            if size:
                self._write_ensemble(folder, name, size)
        write_record(folder, self.cycles, self.members, self.free, self.settings)
        return folder

    def noise(self, *seed):
        """Of unit variance, and red, as weather is."""
        rows, columns, channels = self.layout.shape
        white = np.random.default_rng(seed).standard_normal((rows, columns, channels), "f4")
        size = np.hypot(*np.ix_(np.fft.fftfreq(rows) * rows * 2, np.arange(columns // 2 + 1)))
        gain = (1 + (size / 8) ** 2).astype("f4") ** -1
        waves = scipy.fft.rfft2(white, axes=(0, 1)) * gain[..., None]
        red = scipy.fft.irfft2(waves, (rows, columns), axes=(0, 1))
        return red / red.std()

    def truth(self, cycle):
        state = (self.climate + 3 * self.noise(0, cycle + 1)).astype("f4")
        for channel in self.layout.channels_of(SEA):
            state[self.land, channel] = np.nan
        return state

    def _write_ensemble(self, folder, name, size):
        guided = name == "analysis"
        store = EnsembleStore(folder, name, self.layout, size, self.keep, FILTER_DIAGNOSTICS)
        store.create()
        for cycle in range(1, self.cycles + 1):
            store.begin(cycle)
            scale = self.error * self.growth**cycle if guided else 1.0
            truth = self.truth(cycle)
            harm = 1 + 5 * self.corner * (guided and self.troubled and not self.rejected)
            centre = truth + harm * scale * self.noise(1, cycle, guided)
            total, squares = np.zeros((2, *truth.shape))
            for number in range(size):
                change = (
                    scale * (self.spread if guided else 1) * self.noise(2, cycle, guided, number)
                )
                store.write(cycle, number, np.stack([centre + change] * 2))
                total, squares = total + change, squares + change**2
            spread = np.sqrt((squares - total**2 / size).clip(0) / max(size - 1, 1)) + 0 * truth
            used = self._observe(folder, cycle, truth, scale) if guided else 0
            rng = np.random.default_rng(cycle)
            parents = rng.permutation(size)[: self.ancestors if used else size]
            record = dict.fromkeys(FILTER_DIAGNOSTICS, 1.0) | {
                "ancestor": np.sort(np.resize(parents, size)),
                "replaced": np.zeros(size),
                "weight": np.full(size, 1 / size),
                "log_likelihood": np.zeros(size),
                "alpha": 10 ** rng.uniform(-4, -3),
                "n_eff": len(parents),
                "inflation": self.inflation or 1 + cycle / 100,
                "observations_used": used,
            }
            store.commit(cycle, time_of(cycle), centre + total / size, spread, record)

    def _observe(self, folder, cycle, truth, scale):
        """Forecasts miss the withheld tenth by twice as much as analyses. Returns the used."""
        if cycle in self.idle:
            write_feedback(folder, cycle, None)
            return 0
        fields = self.layout.unstack(truth)
        points = fields.isel(lat=slice(None, None, self.stride), lon=slice(None, None, self.stride))
        table = pd.concat(
            points[name].to_dataframe("truth").reset_index().assign(variable=name)
            for name in self.observed
        ).dropna(subset="truth")
        rng = np.random.default_rng([3, cycle])
        noise, chance, true = (
            rng.normal(size=(3, len(table))),
            rng.random(len(table)),
            table["truth"],
        )
        there = (table["lat"] > 20) & (table["lon"] < 90) | (not self.troubled)
        fates = (
            [(chance < self.rejected) & there, chance > 0.9],
            [Status.FAR_FROM_FORECAST, Status.WITHHELD],
        )
        table = table.assign(
            time=time_of(cycle),
            level=table.get("level", np.nan) * 1.0,
            elevation=np.nan,
            station="",
            kind=pd.Categorical(["table"] * len(table)),
            variable=table["variable"].astype("category"),
            value=true + OBSERVATION_ERROR * noise[0],
            error=OBSERVATION_ERROR,
            forecast_mean=true + 2 * scale * noise[1],
            forecast_spread=2 * scale * self.spread,
            analysis_mean=true + scale * noise[2],
            analysis_spread=scale * self.spread,
            status=np.select(*fates),
            superobservation=-1,
        )
        fitted, half = table["status"] == Status.USED, self.misfit * OBSERVATION_ERROR / 2**0.5
        table["analysis_mean"] = np.where(
            fitted, table["value"] + half * noise[2], table["analysis_mean"]
        )
        table["analysis_spread"] = np.where(fitted, half, table["analysis_spread"])
        write_feedback(folder, cycle, table)
        if self.draws and cycle == max(set(range(self.cycles + 1)) - set(self.idle)):
            centre = true.to_numpy() + scale * rng.normal(size=len(table))
            write_draws(folder, cycle, list(rng.normal(centre, scale, (self.draws, len(table)))))
        return int((table["status"] == Status.USED).sum())


def write_record(folder, cycles, members, free, more):
    settings = {"cycles": cycles, "free": {"members": free}, "observations": {"synthetic": []}}
    settings |= {"version": 1, "model": {"precision": "float32"}} | more
    settings["filter"] = {"method": "auxiliary", "particles": members} | more.get("filter", {})
    record = {"format": 1, "settings": settings, "inputs": {"model.checkpoint": "0a" * 32}}
    (folder / "record.json").write_text(json.dumps(record | {"versions": [{"hpcda": "0.1.0"}]}))


def write_plane(folder, rows, cycles=3, members=4):
    """Hourly LETKF on a plane, with a smoother that is a cycle behind, and no free ensemble."""
    rng, times = np.random.default_rng(0), time_of(0) + np.arange(cycles + 1).astype("m8[h]")
    coords = {"time": times, "y": np.arange(rows), "x": np.arange(40)}
    truth = xr.DataArray(rng.normal(size=(cycles + 1, rows, 40)).cumsum(-1).astype("f4"), coords)
    for name, length, scale in (("analysis", cycles, 0.5), ("smoothed", cycles - 1, 0.2)):
        noise = rng.normal(0, scale, (members, length, rows, 40)).astype("f4")
        state = truth[1 : length + 1] + xr.DataArray(noise, dims=("member", "time", "y", "x"))
        store = xr.Dataset(
            {
                "state": state.assign_coords(member=np.arange(members)),
                "state_mean": state.mean("member"),
                "state_spread": state.std("member", ddof=1),
                "ancestor": (("time", "member"), np.tile(np.arange(members), (length, 1))),
                "replaced": (("time", "member"), np.zeros((length, members), "i1")),
                "alpha": ("time", np.ones(length)),
                "n_eff": ("time", np.full(length, float(members))),
                "inflation": ("time", np.full(length, 1.1)),
                "observations_used": ("time", np.full(length, 20)),
            }
        )
        write_reference(folder, store)
        (folder / "reference.zarr").rename(folder / f"{name}.zarr")
    older = truth[:1].assign_coords(time=times[:1] - np.timedelta64(1, "h"))  # a start has two
    write_reference(folder, xr.concat([older, truth], "time").to_dataset(name="state"))
    write_record(folder, cycles, members, 0, {"filter": {"method": "letkf"}})
    return folder
