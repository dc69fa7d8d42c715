from pathlib import Path

import pandas as pd


def test_the_timed_cycle_rejects_the_wild_reports_and_lists_them(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    import stations

    figures = stations.time_one_cycle(tmp_path, 3000)
    feedback = pd.read_parquet(tmp_path / "feedback")
    wild = feedback.loc[feedback["value"] > 25, "status"]
    assert list(wild) == ["far_from_forecast"] * figures["wild"]
    assert figures["far from the forecast"] == figures["wild"] == 3
