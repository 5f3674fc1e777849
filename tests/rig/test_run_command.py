import json
from pathlib import Path

import numpy as np
import pytest
from nptdms import TdmsFile

from tests.plans import QUICK, write_bench


def test_a_pass_gives_the_contracts_json_and_a_certificate_that_verifies(looprig, quick):
    status, out, err = looprig(
        "run", quick, "--serial", "AB/12 [b]軌道", "--operator", "Operator 1", "--json"
    )
    result = json.loads(out)
    assert (status, result["outcome"], result["simulated"]) == (0, "PASS", True)
    assert (result["serial"], result["plan"]) == ("AB/12 [b]軌道", "quick")
    assert {"name", "value", "unit", "low", "high", "uncertainty", "verdict"} <= set(
        result["measurements"][0]
    )
    assert "Sweeps" in err
    assert looprig("verify", result["certificate"])[0] == 0
    assert not list(Path(result["certificate"]).parent.rglob("*.tdms"))
    assert json.loads(looprig("replay", result["run_id"], "--json")[1]) == result | {"certificate": None}


def test_a_fail_says_what_and_where_and_keeps_the_raw_samples(looprig, quick, tmp_path):
    status, out, _ = looprig("run", quick, "--serial", "[red]1", "--defect", "crossing-shift=2")
    assert status == 1
    assert "crossing 4 at 700 mm" in out
    assert "[red]1" in out
    raw = TdmsFile.read(next((tmp_path / "data").rglob("*sweep-15-mm-forward.tdms")))
    assert np.abs(raw["analog"]["line_current"][:]).max() == pytest.approx(4.0, rel=0.03)
    assert raw["slow"]["position"][-1] == pytest.approx(1.3, abs=1e-3)


def test_a_rig_fault_has_status_3_and_a_retest_keeps_both_attempts(looprig, quick):
    assert looprig("run", quick, "--serial", "1", "--rig-fault", "daq-overflow")[0] == 3
    assert looprig("run", quick, "--serial", "1", "--defect", "crossing-shift=1.0")[0] == 4
    runs = json.loads(looprig("runs", "--serial", "1", "--json")[1])
    assert sorted(run["outcome"] for run in runs) == ["ERROR", "INCONCLUSIVE"]
    errored = next(run["run_id"] for run in runs if run["outcome"] == "ERROR")
    assert looprig("replay", errored)[0] == 3


def test_a_bench_file_cannot_hide_that_its_instruments_are_emulated(looprig, quick, bench, tmp_path):
    from procedures.framework.catalog import load_fixture

    bench.world.mount(load_fixture("phase-reversal"))
    file = write_bench(tmp_path / "bench.toml", bench.config.model_copy(update={"emulator": None}))
    result = json.loads(looprig("run", quick, "--serial", "1", "--bench", file, "--json")[1])
    assert (result["outcome"], result["simulated"]) == ("PASS", True)


def test_a_missing_ni_driver_says_what_to_do(looprig, quick, bench, tmp_path):
    local = bench.config.model_copy(
        update={"daq": bench.config.daq.model_copy(update={"server": None, "device": "Absent"})}
    )
    status, _, err = looprig(
        "run", quick, "--serial", "1", "--bench", write_bench(tmp_path / "bench.toml", local)
    )
    assert status == 3
    assert "NI-DAQmx" in err or "Absent" in err


def test_new_limits_change_a_replay_and_not_the_stored_run(looprig, quick, store, tmp_path):
    result = json.loads(looprig("run", quick, "--serial", "1", "--defect", "crossing-shift=0.6", "--json")[1])
    before = store.record(result["run_id"])
    tight = tmp_path / "tight.toml"
    tight.write_text(QUICK + "[limits]\ncrossing_error_max_mm = { high = 0.5 }\n", encoding="utf-8")
    assert looprig("replay", result["run_id"], "--plan", tight)[0] == 1
    assert (store.record(result["run_id"]), store.count()) == (before, 1)
    status, _, err = looprig("replay", result["run_id"], "--plan", "phase-reversal")
    assert status == 2
    assert "gaps_mm" in err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["phase-reversl"], "Did you mean `phase-reversal`?"),
        (["absent.toml"], "no such file"),
        (["phase-reversal", "--defect", "crosing-shift"], "Did you mean `crossing-shift`?"),
        (["phase-reversal", "--defect", "crossing-shift=nan"], "from -20 to 20"),
        (["phase-reversal", "--defect", "open-line=2"], "has no size"),
        (["phase-reversal", "--rig-fault", "overflow"], "daq-overflow"),
        (["phase-reversal", "--seed", "-1"], "--seed"),
        (["phase-reversal", "--bench", "b.toml", "--seed", "1"], "Leave out --bench"),
        (["phase-reversal", "--serial", " "], "serial"),
    ],
)
def test_bad_arguments_have_status_2_and_store_nothing(looprig, tmp_path, arguments, words):
    status, out, err = looprig("run", "--serial", "1", *arguments)
    assert (status, out) == (2, "")
    assert words in err
    assert not (tmp_path / "data").exists()


def test_a_gap_under_the_carriages_minimum_is_refused_before_the_run_starts(looprig, quick, store):
    quick.write_text(QUICK.replace("[15]", "[2, 15]"), encoding="utf-8")
    status, _, err = looprig("run", quick, "--serial", "1")
    assert (status, store.count()) == (2, 0)
    assert "gaps_mm" in err


def test_defects_are_listed_with_their_plans(looprig):
    listed = {each["name"]: each for each in json.loads(looprig("defects", "--json")[1])}
    assert listed["crossing-shift"]["plan"] == "phase-reversal"
    assert listed["crossing-shift"]["caught_by"] == ["crossing_error_max_mm"]
    assert "crossing-shift=2 mm" in looprig("defects")[1]
