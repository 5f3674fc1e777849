"""A data folder written by `looprig run` in release 0.1. It must never be regenerated."""

import json
import shutil
from pathlib import Path

import pytest


def test_a_run_from_release_0_1_lists_verifies_and_replays(looprig, tmp_path):
    data = shutil.copytree(Path(__file__).with_name("run-0.1"), tmp_path / "data")
    (run,) = json.loads(looprig("runs", "--json")[1])
    assert (run["serial"], run["outcome"]) == ("AB/12", "PASS")
    assert looprig("verify", next(data.rglob("*.pdf")))[0] == 0
    status, out, _ = looprig("replay", run["run_id"], "--json")
    values = {each["name"]: each["value"] for each in json.loads(out)["measurements"]}
    assert (status, len(values)) == (0, 9)
    assert values["crossing_error_max_mm"] == pytest.approx(0.405, abs=0.001)
