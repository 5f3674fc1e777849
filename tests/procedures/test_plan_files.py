"""Plan, fixture and bench files: as people save them, and as they get them wrong."""

import re
import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fixtures.files.datafile import InputError
from procedures.framework import plan_file
from procedures.framework.catalog import plan_path, system_named, systems
from procedures.framework.plan import load_plan, plan_from
from rig.bench.file import bench_from, load_bench
from tests.plans import QUICK

FIXTURE = system_named("phase-reversal").fixture.read_text(encoding="utf-8")
BENCH = """
format = 1
[generator]
address = "TCPIP0::127.0.0.1::5025::SOCKET"
serial = "G1"
calibration_due = 2031-01-31
[daq]
serial = "D1"
calibration_due = "2031-01-31"
[carriage]
address = "ASRL3::INSTR"
calibration_due = 2031-01-31
[switchboard]
coils = { 0 = "Dev1/port1/line2" }
contacts = { 0 = "Dev1/port1/line3" }
"""


@pytest.fixture
def load(tmp_path):
    def load(plan=QUICK, fixture=None, encoding="utf-8", newline="\n"):
        if fixture is not None:
            (tmp_path / "my line.toml").write_text(fixture, encoding=encoding, newline=newline)
            plan += "fixture = '.\\my line.toml'\n"
        (tmp_path / "plan.toml").write_text(plan, encoding=encoding, newline=newline)
        return load_plan(str(tmp_path / "plan.toml"))

    return load


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp932"])
def test_files_saved_on_windows_read_like_clean_ones(load, encoding):
    assert load(fixture=FIXTURE + "# 交差\n", encoding=encoding, newline="\r\n").data == load().data


def test_a_name_in_a_legacy_code_page_is_refused_rather_than_garbled(load):
    with pytest.raises(InputError, match="Save the file as UTF-8"):
        load(QUICK.replace("quick", "Prüfplan"), encoding="cp1252")


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        (
            QUICK + "carier_hz = 1",
            "procedures.phase-reversal.carier_hz: unknown key. Did you mean `carrier_hz`?",
        ),
        (QUICK + 'drive_v = "8 V"', "drive_v: should be a valid number, not '8 V'. Write it without quotes"),
        (QUICK + "drive_v = true", "drive_v: should be a valid number"),
        (QUICK + "drive_v = nan", "drive_v: should be a finite number"),
        (QUICK + "drive_v = 1,5", "Write decimals with a point"),
        (QUICK + "fixture = “a”", "straight quotes"),
        (QUICK + 'fixture = "C:\\lines\\a.toml"', "single quotes"),
        (QUICK + 'fixture = "absent.toml"', "procedures.phase-reversal.fixture"),
        (QUICK.replace("[15]", "[15, -1]"), "gaps_mm[2]: should be greater than 0"),
        (QUICK.replace("[15]", "[]"), "gaps_mm: should have at least 1 item"),
        (QUICK + "[limits]\ncrossing_eror_max_mm = { high = 1 }", "Did you mean `crossing_error_max_mm`?"),
        (QUICK + "[limits]\ncrossing_error_max_mm = { hihg = 1 }", "Did you mean `high`?"),
        (QUICK + "[limits]\ncrossing_error_max_mm = {}", "give `low`, `high` or both"),
        (QUICK + "[limits]\ncrossing_error_max_mm = { low = 2 }", "`low` (2) is above `high` (1)"),
        (QUICK.replace('extends = "phase-reversal"', ""), "limits.crossing_error_max_mm: is missing"),
        (QUICK.replace('"phase-reversal"', '"plan.toml"'), "in a circle"),
        (
            QUICK.replace("procedures.phase-reversal", "procedures.phase_reversal"),
            "Did you mean `phase-reversal`?",
        ),
        (QUICK.replace("format = 1", "format = 2"), "Upgrade looprig"),
        (QUICK.replace("format = 1", ""), "`format = 1`"),
        ("#" * 1_000_001, "over the limit"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_bad_plan_names_the_file_the_field_and_the_fix(load, plan, message):
    with pytest.raises(InputError, match=r"(?s)plan\.toml") as error:
        load(plan)
    assert message in str(error.value)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[200, 300,", "[300, 200,", "line: crossings_mm: 200 follows 300"),
        ("turns = 50", "turn = 50", "antenna.turn: unknown key. Did you mean `turns`?"),
        ("line_current = 1", "line_current = 0", "`antenna` and `line_current` share number 0"),
        ("line_current = 1", "line_curent = 1", "Did you mean `line_current`?"),
        (
            "line_current = 1",
            "line_current = 8",
            "wiring.analog.line_current: should be less than or equal to 7",
        ),
    ],
)
def test_a_bad_fixture_names_its_own_file(load, old, new, message):
    with pytest.raises(InputError, match=r"my line\.toml") as error:
        load(fixture=FIXTURE.replace(old, new))
    assert message in str(error.value)


def test_a_limit_keeps_the_end_that_an_extending_plan_does_not_mention(load):
    limit = load(QUICK + "[limits]\nline_current_error_db = { high = 0.5 }").limits["line_current_error_db"]
    assert (limit.low, limit.high) == (-1.0, 0.5)


def test_a_serial_is_held_to_the_plans_pattern(load):
    plan = load(QUICK.replace("[procedures", "serial_pattern = 'LR-[0-9]{3}'\n[procedures"))
    plan.check_serial("LR-123")
    with pytest.raises(InputError, match="serial_pattern"):
        plan.check_serial("LR-1234")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[daq]", "[dac]", "dac: unknown key. Did you mean `daq`?"),
        ('"ASRL3::INSTR"', '"COM3"', "ASRL3::INSTR (for COM3)"),
        ('"2031-01-31"', '"31/01/2031"', "daq.calibration_due"),
        ("contacts = { 0", "contacts = { 1", "relay 0 needs a line in both"),
    ],
)
def test_a_bad_bench_file_names_the_field(tmp_path, old, new, message):
    path = tmp_path / "bench.toml"
    path.write_text(BENCH, encoding="utf-8")
    assert load_bench(path).switchboard.coils == {0: "Dev1/port1/line2"}
    path.write_text(BENCH.replace(old, new), encoding="utf-8")
    with pytest.raises(InputError, match=re.escape(message)):
        load_bench(path)


ODD = st.one_of(
    st.sampled_from([0, -1, 1, 2, 3, 1e-9, 1e9, 10**30, True, "", "x", [], [[]], [0], [1e9], {}, {"a": 1}]),
    st.floats(),
    st.lists(st.floats(0, 2000), max_size=3),
)


def spoil(table, data):
    """Replace or remove one value, at any depth."""
    key = data.draw(st.sampled_from(list(table) if isinstance(table, dict) else range(len(table))))
    if isinstance(table[key], dict | list) and table[key] and data.draw(st.integers(0, 9)):
        spoil(table[key], data)
    elif data.draw(st.integers(0, 4)):
        table[key] = data.draw(ODD)
    else:
        del table[key]


@pytest.mark.parametrize("system", systems())
@given(data=st.data())
def test_a_spoilt_plan_or_fixture_loads_or_is_refused_by_name(system, data):
    plan = plan_file.read_plan(plan_path(system))
    table = plan["procedures"][system]
    spoil(data.draw(st.sampled_from([table["fixture"], table, plan])), data)
    try:
        assert plan_from(plan, "plan.toml").required
    except InputError as error:
        assert str(error).startswith("plan.toml: ")


@given(data=st.data())
def test_a_spoilt_bench_file_loads_or_is_refused_by_name(data):
    bench = tomllib.loads(BENCH)
    spoil(bench, data)
    try:
        assert all(driver.resource for driver in bench_from(bench, "bench.toml").drivers.values())
    except InputError as error:
        assert str(error).startswith("bench.toml: ")


@given(at=st.integers(0, len(QUICK)), junk=st.binary(max_size=6), dropped=st.integers(0, 3))
def test_damaged_bytes_load_or_are_refused(tmp_path_factory, at, junk, dropped):
    path = tmp_path_factory.getbasetemp() / "damaged.toml"
    path.write_bytes(QUICK.encode()[:at] + junk + QUICK.encode()[at + dropped :])
    try:
        assert load_plan(str(path)).required
    except InputError as error:
        assert "damaged.toml" in str(error)


def write_plans(folder, **plans):
    for name, body in plans.items():
        (folder / f"{name}.toml").write_text(f'format = 1\nname = "{name}"\n{body}', encoding="utf-8")
    return str(folder / f"{name}.toml")


@pytest.mark.parametrize(
    "parents", [["tight.toml", "label.toml"], ["label.toml", "./tight.toml", "acceptance"]]
)
def test_an_ancestor_that_two_parents_share_undoes_neither(tmp_path, looprig, parents):
    (tmp_path / "line.toml").write_text(FIXTURE.replace("[200, 300,", "[190, 300,"), encoding="utf-8")
    both = write_plans(
        tmp_path,
        tight='extends = "phase-reversal"\n[procedures.phase-reversal]\nfixture = "line.toml"\n'
        "[limits]\ncrossing_error_max_mm = { high = 0.3 }",
        label="extends = 'phase-reversal'\nserial_pattern = 'W.*'",
        both=f"extends = {parents}",
    )
    plan = load_plan(both)
    assert (plan.limits["crossing_error_max_mm"].high, plan.serial_pattern) == (0.3, "W.*")
    printed = looprig("check", both)[1]
    assert "limit crossing_error_max_mm: ≤ 0.3 mm" in printed
    assert "7 crossings: 190, 300" in printed


def test_a_long_chain_loads_and_repeated_parents_cost_nothing(tmp_path):
    chain = {f"p{n}": f"extends = {[f'p{n - 1}.toml'] * 20}" for n in range(1, 150)}
    write_plans(tmp_path, p0='extends = "phase-reversal"', **chain)
    assert load_plan(str(tmp_path / "p60.toml")).name == "p60"
    with pytest.raises(InputError, match="over 100 files"):
        load_plan(str(tmp_path / "p149.toml"))


@pytest.mark.parametrize(
    "line",
    [
        "a." * 40_000 + "a = 1",
        "[" + "a." * 3000 + "a]",
        '"#" . ' * 3000 + "'a' = 1",
        "x = {" + "a." * 3000 + "a = 1}",
        "".join(f"k{n}.a.a.a.a.a.a.a.a.a = 1\n" for n in range(30_000)),
        "x = " + "{ a.a.a.a.a.a.a.a.a.a = " * 200 + "1" + "}" * 200,
        "x = " + "[" * 100 + "]" * 100,
    ],
    ids=range(7),
)
def test_keys_and_values_nested_past_all_use_are_refused(load, line):
    with pytest.raises(InputError, match=r"plan\.toml: (line \d+: a key may have|a value is nested)"):
        load(QUICK + line)


def test_dots_in_text_and_comments_are_not_keys(load):
    dots = "." * 100
    assert load(QUICK.replace('"quick"', f'"""q\\"{dots}""" # {dots}')).name == f'q"{dots}'
