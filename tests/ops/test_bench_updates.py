"""The benchmark of live updates runs. No figure is judged here."""

import json

from click.testing import CliRunner

from bench.__main__ import main


def test_it_reports_both_back_ends():
    arguments = "updates -n 50 --samples 3 --burst 20 --churn 10 --json"
    result = CliRunner().invoke(main, arguments.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    rows = json.loads(result.stdout)["rows"]
    assert [(row["backend"], row["rules"]) for row in rows] == [("xdp", 50), ("nft", 50)]
    for row in rows:
        assert 0 < row["median_ms"] <= row["p99_ms"] and row["burst_per_second"] > 0
        assert len(row["resident_mb"]) == 11 and all(row["resident_mb"])
