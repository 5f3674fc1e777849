"""Lines longer than the bench, and parts of lines."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fixtures.files.datafile import InputError
from fixtures.systems.phase_reversal.stretch import bounds_m, stretch_over
from procedures.framework.catalog import load_fixture
from procedures.framework.plan import load_plan
from procedures.framework.replay import replay
from procedures.systems.phase_reversal.sections import sections, slip_max_m
from tests.procedures.by_hand import run_by_hand, written

REACH_M = (-0.3, 1.899)
EVEN_MM = list(range(150, 2400, 140))[:16]  # the bench reaches 12 of them, and 10 to 12 are in the overlap
UNEVEN_MM = [
    120,
    300,
    420,
    700,
    1000,
    1180,
    1300,
    1600,
    1750,
    2050,
    2400,
    2550,
    2900,
    3200,
    3330,
    3700,
    4000,
    4300,
]


def long_plan(folder, crossings_mm=EVEN_MM, keys="", ahead_mm=0):
    (folder / "line.toml").write_text(
        f'format = 1\nsystem = "phase-reversal"\nname = "Long"\n[line]\nend_mm = {crossings_mm[-1] + 150}\n'
        f"crossings_mm = {crossings_mm}\n[antenna]\nahead_mm = {ahead_mm}\n"
        "[wiring.analog]\nantenna = 0\nline_current = 1\n",
        encoding="utf-8",
    )
    return written(
        folder, "phase-reversal", f'fixture = "line.toml"\ngaps_mm = [15]\nspeed_m_s = 1.0\n{keys}'
    )


def result(record, name="crossing_error_max_mm"):
    return next(each for each in record.measurements if each.name == name)


def table(record, title):
    return next(each for each in record.sections[0].exhibits if each.title == title)


def test_three_sections_of_an_uneven_line_are_tied_within_the_uncertainty(run_plan, store, tmp_path):
    record = run_plan(
        long_plan(tmp_path, UNEVEN_MM, "offsets_mm = [5]", 40), "faulty-crossing=17", "crossing-shift=-0.6"
    )
    error = result(record)
    assert record.outcome == "PASS", record.message
    assert error.position_m == 4.0
    assert abs(error.value - 0.6) < error.uncertainty < 0.05
    assert {"tie of section 2", "tie of section 3"} <= error.budget.keys()
    assert any(abs(float(row[3]) - float(row[2])) > 1 for row in table(record, "Sections").rows[1:])
    assert len(table(record, "Each crossing at its worst").rows) == len(UNEVEN_MM)
    again = replay(store, record.run_id)
    assert (again.measurements, again.sections) == (record.measurements, record.sections)


@pytest.mark.parametrize(("number", "shift_mm"), [(2, 2), (11, -12), (13, 2)])
def test_a_shifted_crossing_fails_at_its_own_place_and_nowhere_else(run_plan, tmp_path, number, shift_mm):
    record = run_plan(
        long_plan(tmp_path), f"faulty-crossing={number}", f"crossing-shift={shift_mm}", seed=number
    )
    errors_mm = [float(row[2]) for row in table(record, "Each crossing at its worst").rows]
    assert errors_mm == pytest.approx([shift_mm * (n == number) for n in range(1, 17)], abs=0.05)
    assert (result(record).verdict, result(record).position_m) == ("FAIL", EVEN_MM[number - 1] / 1e3)
    assert record.diagnoses[0].place.startswith(f"crossing {number} ")


def test_play_in_the_mount_fools_neither_the_tie_nor_a_gap_that_is_swept_one_way(run_plan, tmp_path):
    path = long_plan(tmp_path)
    path.write_text(path.read_text(encoding="utf-8").replace("[15]", "[10, 18]"), encoding="utf-8")
    record = run_plan(path, "loose-antenna=3")
    assert result(record, "hysteresis_max_mm").value == pytest.approx(3, abs=0.01)
    assert max(result(record).value, result(record, "null_drift_max_mm").value) < 0.03


def test_a_crossing_missing_from_the_overlap_leaves_the_tie_sound(run_plan, tmp_path):
    record = run_plan(long_plan(tmp_path), "faulty-crossing=11", "missing-crossing")
    assert (result(record, "crossing_count_error").value, result(record).position_m) == (1, 1.55)
    assert table(record, "Sections").rows[1][-1] == "2"
    assert all(abs(float(row[2])) < 0.1 for row in table(record, "Each crossing at its worst").rows[12:])


@pytest.mark.parametrize(("slip_mm", "outcome"), [(-17, "PASS"), (35, "ERROR"), (-140, "ERROR")])
def test_the_operator_may_slip_a_little_but_not_by_a_crossing(store, tmp_path, slip_mm, outcome):
    record, asked = run_by_hand(long_plan(tmp_path), store, slip_mm=slip_mm)
    assert record.outcome == outcome, record.message
    assert "to 530 ± 10 mm" in asked[0]
    assert "back to its datum" in asked[1]
    if outcome == "PASS":
        assert float(table(record, "Sections").rows[1][3]) == pytest.approx(530 + slip_mm, abs=0.01)


def test_a_part_beyond_the_bench_is_reached_by_a_tie_and_the_rest_is_not_tested(run_plan, tmp_path):
    path = long_plan(tmp_path, keys="span_mm = [1950, 2100]")
    outside, inside = (run_plan(path, f"faulty-crossing={number}") for number in (11, 15))
    assert (outside.outcome, inside.outcome, result(inside).position_m) == ("PASS", "FAIL", 2.11)
    assert [each.what for each in outside.not_tested if not each.measurement] == [
        "The line from 0 to 1900 mm, with 13 of its crossings",
        "The line from 2180 to 2400 mm, with 1 of its crossings",
    ]


@pytest.mark.parametrize(
    ("crossings_mm", "keys", "why"),
    [
        (
            [200, 1500, 2800, 4100],
            "",
            "cannot be tested in sections: near 850 mm its crossings are too far apart",
        ),
        (EVEN_MM, "span_mm = [500, 9000]", "span_mm: give two positions"),
    ],
)
def test_what_cannot_be_swept_is_refused(run_plan, tmp_path, crossings_mm, keys, why):
    with pytest.raises(InputError, match=why):
        run_plan(long_plan(tmp_path, crossings_mm, keys))


def test_another_system_says_that_it_cannot_be_sectioned(run_plan, tmp_path):
    text = load_plan("point-code").procedures[0].system.fixture.read_text(encoding="utf-8")
    (tmp_path / "line.toml").write_text(text.replace("end_mm = 1800", "end_mm = 2500"), encoding="utf-8")
    with pytest.raises(InputError, match="this system cannot be tested in sections"):
        run_plan(written(tmp_path, "point-code", 'fixture = "line.toml"'))


@given(st.lists(st.integers(12, 500), min_size=2, max_size=80), st.floats(0, 1), st.floats(0.01, 1))
def test_sections_cover_what_is_wanted_within_the_reach(spacings_mm, begin, length):
    drawing = load_fixture("phase-reversal")
    *crossings_mm, end_mm = (sum(spacings_mm[: count + 1]) for count in range(len(spacings_mm)))
    line = drawing.line.model_copy(update={"crossings_mm": tuple(crossings_mm), "end_mm": end_mm})
    drawing = drawing.model_copy(update={"line": line})
    wanted = stretch_over(drawing, (0.98 * begin * end_mm, min(1, 0.98 * begin + length) * end_mm))
    found = sections(drawing, wanted, REACH_M)
    assert found[0].slid_m == 0
    assert found[0].crossings.start <= wanted.start < found[-1].crossings.stop == wanted.stop
    for before, each in zip([None, *found], found, strict=False):
        (start_m, end_m), spare_m = bounds_m(drawing, each.crossings), slip_max_m(drawing) * bool(before)
        assert (
            REACH_M[0] - 1e-9
            <= start_m - spare_m - each.slid_m
            < end_m + spare_m - each.slid_m
            <= REACH_M[1] + 1e-9
        )
        assert before is None or (
            before.crossings.stop - each.crossings.start >= 2 and each.slid_m > before.slid_m
        )
