import io
import tomllib

import numpy as np
import pytest

import hpcda
from hpcda.cli import main
from hpcda.locations import locate

# As DeepMind's notebook names them.
WEIGHTS = "dm_graphcast/weathernext2/params/WeatherNextCyclones_Mini_<2024.npz"
EXAMPLE = (
    "dm_graphcast/weathernext2/dataset/"
    "source-hres_forecast_init-2024-10-07 00:00:00_res-1.0_levels-13_steps-30.nc"
)


def test_the_download_brings_every_file_that_the_preset_names(server, capsys):
    with pytest.raises(hpcda.InputError, match="`hpcda download weathernext2-mini`"):
        hpcda.check("weathernext2-mini")
    np.savez(weights := io.BytesIO(), license="Its own words.")
    server.objects |= {WEIGHTS: weights.getvalue(), EXAMPLE: bytes(range(256))}
    server.faults[EXAMPLE] = ["drop"]
    assert main(["download", "weathernext2-mini"]) == 0
    shown = capsys.readouterr().out
    assert "licence: CC BY 4.0" in shown and "Its own words." in shown and "ECMWF" in shown
    assert "weathernext1_gen" not in shown

    preset = tomllib.loads(hpcda.preset("weathernext2-mini"))
    options = preset["model"]["options"]
    assert locate(options["checkpoint"]).read_bytes() == server.objects[WEIGHTS]
    for name in (options["static"], preset["reference"]["path"]):
        assert locate(name).read_bytes() == server.objects[EXAMPLE]
    assert options["config"] in WEIGHTS and f"steps-{preset['cycles']}" in EXAMPLE
