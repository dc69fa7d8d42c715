import re

import hpcda
from fixtures.ring import QUIET_RING
from hpcda import progress


def test_a_run_tells_its_stages_until_its_first_cycle_ends(tmp_path, capsys):
    hpcda.run("lorenz96", tmp_path, QUIET_RING | {"cycles": 2})
    printed = capsys.readouterr().out
    stages = re.findall(r"^(Compiling|Drawing the spectrum|Cycle \d: [a-z ]*[a-z])", printed, re.M)
    cycle = ["probing", "looking ahead", "updating", "sampling", "free ensemble"]
    expected = ["Compiling", "Drawing the spectrum", *(f"Cycle 1: {stage}" for stage in cycle)]
    assert list(dict.fromkeys(stages)) == expected
    assert "Cycle 1: sampling 0/6" in printed
    assert "sampling" not in (tmp_path / "run.log").read_text()


def test_a_log_gets_a_stages_count_at_ever_longer_intervals(monkeypatch, capsys):
    seconds = iter(range(0, 1000, 10))
    with progress.Progress(1, "particle") as bar, monkeypatch.context() as patch:
        patch.setattr(progress.time, "monotonic", lambda: next(seconds))
        stages = progress.Stages(bar, is_on=True)
        stages.begin("Sampling", 16)
        for _ in range(16):
            stages.advance(1)
    assert capsys.readouterr().out.splitlines() == [f"Sampling {n}/16" for n in (0, 2, 4, 8)]
