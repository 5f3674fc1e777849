"""Surveys of passes whose truth is known. `benchmarks/survey_campaign.py` runs many more."""

import re
from dataclasses import replace

import numpy as np
import pytest

from procedures.offline.survey.report import stored_crossings
from tests.procedures.survey_passes import Site, random_site, surveyed

SITE = Site(rate_hz=48_000, carrier_hz=14_000, step=0.002, route=((0, 1), (3, 17)))
DRAWN = SITE.drawn


def crossings(record):
    return stored_crossings(record)["crossings"]


def results(record):
    return {each.name: (each.value, each.verdict) for each in record.measurements}


def assert_true(record, errors_mm, within_mm=2.0):
    found = [each for each in crossings(record) if each["error_mm"] is not None]
    misses_mm = np.abs([each["error_mm"] for each in found] - np.asarray(errors_mm))
    assert misses_mm.max() < within_mm
    assert (misses_mm <= [each["uncertainty_mm"] for each in found]).all()


def moved(index, by_m):
    return tuple(x + by_m * (number == index) for number, x in enumerate(DRAWN))


def test_a_sample_of_random_lines_lies_within_the_stated_uncertainty(tmp_path):
    covered = []
    for site in map(random_site, range(6)):
        found = crossings(surveyed(site, tmp_path))
        for each, true_mm in zip(found, site.errors_mm, strict=True):
            covered.append(abs(each["error_mm"] - true_mm) <= each["uncertainty_mm"])
            assert each["uncertainty_mm"] < 0.2 * site.gap * 1e3
    assert np.mean(covered) >= 0.95


@pytest.mark.parametrize(
    "change",
    [
        {"route": ((0, 17), (3, 1))},
        {"route": ((0, 1), (0.3, 1), (2, 9), (2.6, 9), (4, 6.5), (6.5, 17))},
        {"route": ((0, 8), (2, 1), (5.5, 17))},
        {"leakage": 0.1 - 0.1j, "sway": 0.2, "bounce": 0.1},
        {"inverter": (2830, 0.05), "noise": 0.02},
    ],
    ids=["backwards", "stops on a crossing and backs up", "starts midway", "leakage and sway", "inverter"],
)
def test_a_shifted_crossing_is_found_whatever_the_pass(tmp_path, change):
    site = replace(SITE, built=moved(5, -0.04), **change)
    record = surveyed(site, tmp_path)
    assert record.outcome == "FAIL"
    assert [each["drawn_mm"] for each in crossings(record) if each["result"] != "within tolerance"] == [
        10_000
    ]
    assert_true(record, site.errors_mm, 3)


def test_steel_beside_a_crossing_widens_that_crossings_uncertainty(tmp_path):
    record = surveyed(replace(SITE, steel=((7.0, 8.4, 0.1, -0.8 + 0.2j),)), tmp_path, 50)
    assert record.outcome == "PASS"
    assert_true(record, np.zeros(10), 30)
    assert crossings(record)[3]["uncertainty_mm"] > 3 * crossings(record)[1]["uncertainty_mm"]


def test_missing_and_extra_crossings_fail_and_the_rest_are_still_measured(tmp_path):
    record = surveyed(replace(SITE, built=(2, 3, 5, 9, 10, 11, 13, 14, 15, 16)), tmp_path)
    assert results(record)["crossings_missing"] == results(record)["crossings_extra"] == (1, "FAIL")
    assert crossings(record)[3] == {
        "drawn_mm": 7000,
        "error_mm": None,
        "uncertainty_mm": None,
        "result": "missing",
    }
    assert stored_crossings(record)["extra_crossings_mm"] == [pytest.approx(14_000, abs=20)]
    assert_true(record, np.zeros(9))


@pytest.mark.parametrize("apart_m", [0.2, 0.5])
def test_a_twist_of_two_close_crossings_fails(tmp_path, apart_m):
    assert surveyed(replace(SITE, built=tuple(sorted((*DRAWN, 6, 6 + apart_m)))), tmp_path).outcome == "FAIL"


def test_a_short_circuit_fails_on_level_and_says_so(tmp_path):
    record = surveyed(replace(SITE, silent_from=8.0), tmp_path)
    assert results(record)["level_drop_max_db"][1] == "FAIL"
    assert "short circuit" in record.diagnoses[-1].description


def test_crossings_that_the_pass_did_not_reach_cannot_pass_unless_left_out_on_purpose(tmp_path):
    short = replace(SITE, route=((0, 1), (3, 13.1)))
    record = surveyed(short, tmp_path)
    assert record.outcome == "INCONCLUSIVE"
    assert [each["result"] for each in crossings(record)[6:]] == ["within tolerance", *["not reached"] * 3]
    assert "crossings 8 to 10" in record.measurements[1].where
    record = surveyed(short, tmp_path, between="0,12000")
    assert record.outcome == "PASS"
    assert "The line from 12000 to 18000 mm, with 3 crossings" in [each.what for each in record.not_tested]


WORN = replace(SITE, wear=0.02, route=((0, 1), (0.4, 1), (3.4, 17), (3.8, 17)))


def test_a_worn_wheel_is_not_blamed_on_the_line_unless_its_step_is_vouched_for(tmp_path):
    record = surveyed(WORN, tmp_path)
    assert record.outcome == "INCONCLUSIVE"
    assert "--mark" in record.diagnoses[0].description
    assert_true(record, np.zeros(10), 400)
    assert surveyed(WORN, tmp_path, accuracies=["step_percent=0.01"]).outcome == "FAIL"


@pytest.mark.parametrize(
    "marks",
    [("0.2s=1000", "3.6s=17000"), ("crossing1=2000", "crossing10=16000"), ("0s=1000", "crossing9=15000")],
)
def test_two_marks_correct_a_worn_wheel(tmp_path, marks):
    site = replace(WORN, built=moved(4, 0.012), route=((0, 1), (0.6, 1), (3.4, 17), (3.8, 17)))
    record = surveyed(site, tmp_path, marks=marks)
    assert record.outcome == "PASS"
    assert_true(record, site.errors_mm)


def test_a_wheel_may_drift_by_several_crossings_on_a_long_line(tmp_path):
    drawn = tuple(range(2, 99))
    site = replace(SITE, drawn=drawn, end=100, wear=0.03, step=0.005, route=((0, 1), (8, 99)))
    record = surveyed(site, tmp_path, marks=("crossing1=2000", "crossing97=98000"))
    assert record.outcome == "PASS"
    assert_true(record, np.zeros(97), 3)


def test_position_can_come_from_a_channel_of_distance(tmp_path):
    site = replace(SITE, built=moved(2, 0.05))
    record = surveyed(site, tmp_path, encoder=None, distance="4", step="50000")
    assert record.outcome == "FAIL"
    assert_true(record, site.errors_mm)


def between(first_s, last_s, rows, change):
    """A `spoil` that changes some rows of the samples for a time."""

    def spoil(time_s, block):
        during = (time_s >= first_s) & (time_s < last_s)
        for row in rows if during.any() else ():
            block[row, during] = change(block[row, during], time_s[during])
        return block

    return spoil


def test_a_spike_on_both_encoder_channels_loses_nothing(tmp_path):
    spike = between(1.50001, 1.50003, (2, 3), lambda samples, _: 0.62 - samples)
    assert_true(surveyed(replace(SITE, spoil=spike), tmp_path), np.zeros(10))


def dropped(time_s, block):
    return block[:, (time_s < 1.5) | (time_s > 1.52 + 3e-5)]


@pytest.mark.parametrize(
    ("change", "flags", "reason"),
    [
        ({"step": 0.0001}, {}, "lost counts"),
        ({"spoil": between(1.4, 1.403, [2], lambda *_: 0)}, {}, "lost counts"),
        ({"spoil": between(1.4, 1.7, [3], lambda *_: 0)}, {}, "lost counts"),
        ({"spoil": between(1.32, 1.49, [3], lambda *_: 0), "route": ((0, 1), (6, 17))}, {}, "lost counts"),
        ({"spoil": between(1.4, 9, [2, 3], lambda *_: 0)}, {}, "lost counts"),
        ({"spoil": between(0, 0.01, [2, 3], lambda *_: 0)}, {}, "lost counts"),
        ({"route": ((0, 1), (0.05, 1.1))}, {}, "lasts only"),
        ({"spoil": dropped}, {}, "dropped samples"),
        ({"spoil": between(0, 9, [3], lambda *_: 0)}, {}, "no encoder's pulses"),
        ({"level": 1.2}, {}, "clipping"),
        ({"level": 0}, {}, "no carrier that stands clear"),
        ({"spoil": between(1.4, 1.5, [0, 1], lambda samples, _: samples / 100)}, {}, "reference fades"),
        (
            {
                "spoil": between(
                    1.0, 1.2, [0], lambda samples, time_s: samples + 0.5 * np.cos(88_150 * time_s)
                )
            },
            {},
            "Interference|disturbed",
        ),
        ({}, {"carrier": "12000"}, "no steady carrier at 12000 Hz.*near 14000 Hz"),
        ({}, {"carrier": "15100"}, "no steady carrier"),
        ({}, {"carrier": "11970"}, "no steady carrier"),
        ({}, {"signal": "1", "reference": "0"}, "swapped"),
        ({}, {"signal": "2", "encoder": "0,3"}, "no encoder's pulses"),
        ({}, {"encoder": "3,2"}, "order of the encoder's channels"),
        ({}, {"step": "4"}, "--step"),
        ({}, {"step": "1"}, "--step"),
        ({}, {"step": "2.2"}, "--step"),
        ({}, {"gap": "700"}, "--gap"),
        ({}, {"gap": "20"}, "as wide as the drawing predicts.*--gap"),
        ({}, {"origin": "900000"}, "--origin"),
        ({}, {"origin": "2000"}, "far out of place.*--origin"),
        ({}, {"marks": ("crossing1=2000", "crossing10=19000")}, "more than wear"),
    ],
)
def test_a_recording_that_cannot_support_a_verdict_gets_none(tmp_path, change, flags, reason):
    record = surveyed(replace(SITE, **change), tmp_path, 1000, **flags)
    assert record.outcome == "ERROR"
    assert re.search(reason, record.message), record.message
    assert crossings(record) == []
    assert {each.verdict for each in record.measurements} == {"NOT_MEASURED"}


def test_a_survey_with_a_wrong_mark_is_not_told_to_give_marks(tmp_path):
    record = surveyed(SITE, tmp_path, marks=("crossing1=2000", "crossing7=11040"))
    assert "one of them is wrong" in record.diagnoses[0].description


def test_every_term_has_a_type_and_a_source_and_the_noise_its_degrees_of_freedom(tmp_path):
    budgeted = [each for each in surveyed(SITE, tmp_path).measurements if each.budget]
    assert len(budgeted) == 2
    for each in budgeted:
        assert each.basis.keys() == each.budget.keys()
        assert each.basis["noise"].dof and each.coverage_factor >= 2
