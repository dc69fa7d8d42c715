from dataclasses import replace

import pytest

import hpcda
from hpcda.campaign.estimate.gpu import absence
from hpcda.campaign.inputs import Inputs


@pytest.mark.parametrize(
    ("has_extra", "gpus", "advice"),
    [(False, 1, "pip install '.[cuda]'"), (True, 1, "nvidia-smi"), (True, 0, "no NVIDIA GPU")],
)
def test_only_a_large_model_on_a_cpu_is_warned_of(
    tiny_config, monkeypatch, has_extra, gpus, advice
):
    monkeypatch.setattr(absence, "has_compiler", lambda: has_extra)
    monkeypatch.setattr(absence, "installed_gpus", lambda: gpus)
    inputs = Inputs(hpcda.load_config(tiny_config))
    assert not absence.cpu_warning(inputs, "cpu")
    inputs.loader.architecture = replace(inputs.loader.architecture, width=512)
    assert not absence.cpu_warning(inputs, "gpu")
    (line,) = absence.cpu_warning(inputs, "cpu")
    assert "on the CPU" in line and advice in line
