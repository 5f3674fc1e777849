"""The Grbl driver through its emulator, and the emulator under other clients."""

import contextlib
import re
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from instruments.drivers.grbl.carriage import CarriageGeometry, open_carriage
from instruments.emulators.grbl.controller import GrblEmulator
from instruments.emulators.grbl.planner import Dynamics, Planner
from instruments.errors import Cancelled, RigError
from instruments.roles import CarriageLimits, Move
from tests.instruments.visa_bench import Terminal, VirtualClock, running, socket_address

CRUISE_M_S = 16e6 / 1068 / 25e3  # for 0.6 m/s, 15 000 steps a second, the timer counts 1068 cycles


@pytest.fixture
def clock():
    return VirtualClock()


@pytest.fixture
def cancel():
    return threading.Event()


@pytest.fixture
def emulator(clock):
    with running(GrblEmulator(clock)) as emulator:
        yield emulator


def opened(emulator, cancel=None):
    address = socket_address(emulator.port)
    return contextlib.closing(open_carriage(address, CarriageGeometry(), timeout_s=5.0, cancel=cancel))


@pytest.fixture
def carriage(emulator, cancel):
    """At position 0 and a gap of 20 mm."""
    with opened(emulator, cancel) as carriage:
        carriage.home()
        carriage.start([Move(0.0, 0.02, 1.0)])
        carriage.wait()
        yield carriage


@pytest.fixture
def terminal(emulator):
    """Homed."""
    with contextlib.closing(Terminal(emulator)) as terminal:
        assert terminal.ask("$H") == "ok"
        yield terminal


def position_m(emulator, times_s):
    return 1.9 + emulator.axes_mm(np.asarray(times_s, dtype=float))[0] / 1e3


def at_rest(emulator, clock):
    return np.ptp(emulator.axes_mm(clock.now_s + np.array([0.0, 100.0])), axis=1).max() == 0


def test_the_serial_address_reaches_the_built_in_carriage(emulator):
    with contextlib.closing(open_carriage(emulator.address, CarriageGeometry())) as carriage:
        carriage.home()
        assert carriage.identity.emulated
        assert carriage.limits == CarriageLimits((-0.3, 1.899), (0.005, 0.059), 1.2, 6.0, 0.06, 0.6)
        assert carriage.where() == (1.899, 0.059)


def test_homing_lifts_the_antennas_before_it_travels(emulator, clock):
    path = []
    advance = clock.advance
    clock.advance = lambda s: (advance(s), path.append(np.ravel(emulator.axes_mm(np.array([clock.now_s])))))
    with opened(emulator) as carriage:
        carriage.home()
    x_mm, z_mm = np.array(path).T
    assert z_mm[0] < -10
    np.testing.assert_allclose(z_mm[x_mm != x_mm[0]], -1.0)


def test_windows_is_given_an_address_that_is_not_a_com_port(emulator, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        address = emulator.address
    assert address == socket_address(emulator.port)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a serial address for the emulator")
def test_a_serial_port_is_not_reprogrammed_once_it_is_in_use(emulator, monkeypatch):
    from serial.urlhandler.protocol_socket import Serial

    events, write = [], Serial.write
    monkeypatch.setattr(Serial, "_reconfigure_port", lambda port: events.append("reprogram"))
    monkeypatch.setattr(Serial, "write", lambda port, data: (events.append("write"), write(port, data))[1])
    with contextlib.closing(open_carriage(emulator.address, CarriageGeometry())) as carriage:
        carriage.home()
    assert events[0] == "reprogram"
    assert set(events[events.index("write") :]) == {"write"}


def test_the_guides_settings_home_from_the_far_end_without_losing_a_step(terminal, emulator, clock):
    guide = (Path(__file__).parents[2] / "docs" / "how-to/building-the-rig.md").read_text(encoding="utf-8")
    lines = re.findall(r"(?m)^\$\d+=\d+$", guide)
    assert len(lines) == 21
    assert {terminal.ask(line) for line in [*lines, "G0X-2200Z-56", "G4P0"]} == {"ok"}
    terminal.close()
    with opened(emulator) as carriage:
        carriage.home()
    assert np.ravel(emulator.axes_mm(np.array([clock.now_s]))) == pytest.approx([-1, -1])


def test_too_fast_a_search_overruns_the_switch(terminal, emulator, clock):
    assert {terminal.ask(line) for line in ("$25=30000", "$112=1000", "G0X-500", "G4P0")} == {"ok"}
    assert terminal.ask("$H") == "ALARM:8"
    # From 500 mm/s at 6 m/s² it slides 21 mm, and then pulls off by 1.
    assert emulator.axes_mm(np.array([clock.now_s]))[0] == pytest.approx(20, abs=0.7)


def test_too_fast_a_final_approach_shifts_the_zero(terminal, emulator, clock):
    assert [terminal.ask(line) for line in ("$24=1200", "$H")] == ["ok", "ok"]
    assert poll(terminal, "Idle")[-1].startswith("<Idle|MPos:-1.000,0.000,-1.000|")
    assert emulator.axes_mm(np.array([clock.now_s]))[1] == pytest.approx(-1 + 20**2 / 1200, abs=0.04)


def test_homing_on_a_far_switch_digs_in_so_the_driver_refuses(terminal, emulator, clock):
    assert [terminal.ask(line) for line in ("$20=0", "G0Z-90", "G4P0")] == ["ok", "ok", "ALARM:1"]
    terminal.send("\x18$20=1\n$H\n")
    terminal.until("ALARM:8")
    terminal.close()
    assert emulator.axes_mm(np.array([clock.now_s]))[1] == pytest.approx(-57.5)
    with opened(emulator) as carriage, pytest.raises(RigError, match=r"pressed on Z\. Cut the motors"):
        carriage.home()
    assert emulator.axes_mm(np.array([clock.now_s + 9]))[1] == pytest.approx(-57.5)


def test_switches_read_the_wrong_way_round_are_named(terminal, emulator):
    assert terminal.ask("$5=0") == "ok"
    terminal.close()
    with opened(emulator) as carriage, pytest.raises(RigError, match=r"X and Y and Z.*\$5=1"):
        carriage.home()


def test_homing_gives_up_after_one_and_a_half_travels(terminal):
    assert {terminal.ask(line) for line in ("G0X-500", "G4P0", "$130=300")} == {"ok"}
    assert terminal.ask("$H") == "ALARM:9"


def test_the_stored_text_comes_back_in_capitals_without_spaces(terminal, emulator):
    assert terminal.ask("$I=Rig 7b") == "ok"
    terminal.close()
    with opened(emulator) as carriage:
        assert carriage.identity.serial == "RIG7B"


@pytest.mark.parametrize(("speed_m_s", "slow_percent"), [(1.0, 0.16), (1.2, 0.31)])
def test_cruise_is_as_slow_as_grbls_firmware_in_a_simulator(
    carriage, emulator, clock, speed_m_s, slow_percent
):
    carriage.start([Move(1.8, 0.02, speed_m_s)])
    cruise_m_s = np.ptp(position_m(emulator, clock.now_s + np.array([0.3, 1.3])))
    assert 100 * (1 - cruise_m_s / speed_m_s) == pytest.approx(slow_percent, abs=0.005)


def test_a_move_is_a_trapezoid_that_starts_now(carriage, emulator, clock):
    began_s = clock.now_s
    carriage.start([Move(1.0, 0.02, 0.6)])
    assert clock.now_s == began_s
    ramp_s = CRUISE_M_S / 6
    end_s, ramp_m = 1 / CRUISE_M_S + ramp_s, CRUISE_M_S * ramp_s / 2
    times_s = began_s + np.array([0, 0.05, ramp_s, 1.0, end_s - 0.05, end_s, 9])
    np.testing.assert_allclose(
        position_m(emulator, times_s), [0, 0.0075, ramp_m, CRUISE_M_S - ramp_m, 0.9925, 1, 1], atol=1e-12
    )
    carriage.wait(0.12)
    assert clock.now_s - began_s == pytest.approx(end_s + 0.15)


@pytest.mark.parametrize(
    ("stops_m", "duration_s"),
    [
        (np.linspace(0.01, 0.12, 12), 0.12 / CRUISE_M_S + CRUISE_M_S / 6),
        ([0.3, 0.0], 2 * (0.3 / CRUISE_M_S + CRUISE_M_S / 6)),
        ([0.015], 0.1),
    ],
    ids=["collinear legs blend", "a reversal stops", "a short move is a triangle"],
)
def test_durations(carriage, clock, stops_m, duration_s):
    began_s = clock.now_s
    carriage.start([Move(stop_m, 0.02, 0.6) for stop_m in stops_m])
    carriage.wait()
    assert clock.now_s - began_s == pytest.approx(duration_s)


def test_targets_land_on_whole_steps(carriage):
    carriage.start([Move(0.10003, 0.020001, 0.5)])
    carriage.wait()
    assert carriage.where() == (0.10004, 0.02)


def test_a_full_planner_lets_time_pass(carriage, clock):
    began_s = clock.now_s
    for first in (1, 9):
        carriage.start([Move(0.1 * n, 0.02, 0.6) for n in range(first, first + 8)])
    assert clock.now_s - began_s == pytest.approx(0.1 / CRUISE_M_S + CRUISE_M_S / 12)


def test_stop_brakes_and_keeps_the_position(carriage, emulator, clock):
    carriage.start([Move(1.0, 0.02, 0.6), Move(0.0, 0.02, 0.6)])
    clock.advance(0.5)
    carriage.stop()
    assert at_rest(emulator, clock)
    assert carriage.where() == pytest.approx((0.5 * CRUISE_M_S, 0.02), abs=20e-6)
    carriage.start([Move(0.1, 0.02, 0.6)])
    carriage.wait()
    assert position_m(emulator, [clock.now_s]) == pytest.approx(0.1)


def test_the_same_commands_give_the_same_times():
    def run():
        clock = VirtualClock()
        with running(GrblEmulator(clock)) as emulator, opened(emulator) as carriage:
            carriage.home()
            carriage.start([Move(1.0, 0.02, 0.7), Move(0.2, 0.03, 0.3)])
            places = [carriage.where() for _ in range(5)]
            carriage.stop()
            return clock.now_s, places, carriage.where()

    assert run() == run()


@pytest.mark.parametrize("streaming", [False, True])
def test_a_limit_switch_is_an_error_until_the_next_homing(carriage, emulator, clock, streaming):
    emulator.inject("stage-limit", after=1)
    carriage.start([Move(0.2, 0.02, 0.6), Move(1.0, 0.02, 0.6)])
    if streaming:
        clock.advance(5.0)
    with pytest.raises(RigError, match="ALARM:1: a limit switch"):
        carriage.wait()
    assert position_m(emulator, [clock.now_s, 1e3]) == pytest.approx([0.6, 0.6])
    with pytest.raises(RigError, match="Home it first"):
        carriage.wait()
    carriage.home()
    carriage.start([Move(1.0, 0.02, 0.6)])
    carriage.wait()
    assert carriage.where() == (1.0, 0.02)


@pytest.mark.parametrize("call", ["wait", "home"])
@pytest.mark.parametrize("how", ["cancel", "stop"])
def test_a_long_wait_can_be_broken_from_another_thread(carriage, emulator, clock, cancel, call, how):
    if call == "wait":
        carriage.start([Move(1.0, 0.02, 0.01)])
    clock.paced = True
    clock.ticking.clear()
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(getattr(carriage, call))
        assert clock.ticking.wait(10)
        cancel.set() if how == "cancel" else carriage.stop()
        assert isinstance(waiting.exception(10), Cancelled)
    carriage.stop()
    assert at_rest(emulator, clock)
    assert position_m(emulator, [clock.now_s]) < 0.9


def test_nothing_starts_once_cancelled(carriage, emulator, clock, cancel):
    cancel.set()
    with pytest.raises(Cancelled):
        carriage.start([Move(1.0, 0.02, 0.5)])
    assert at_rest(emulator, clock)


@pytest.mark.parametrize("last_words", ["G1X-2000F600\n", "G1X-2000F600\n!", "G0X5\n", "G1X-2"])
def test_opening_recovers_from_a_dead_client(terminal, emulator, clock, last_words):
    terminal.send(last_words)
    terminal.close()
    with opened(emulator) as carriage:
        assert at_rest(emulator, clock)
        carriage.home()
        assert carriage.where() == (1.899, 0.059)


def test_it_boots_locked(emulator):
    with contextlib.closing(Terminal(emulator)) as terminal:
        assert terminal.ask("G0X-1") == "error:9"
        terminal.send("?")
        assert terminal.line() == "<Alarm|MPos:0.000,0.000,0.000|FS:0,0>"


def poll(terminal, state):
    reports = []
    while len(reports) < 1000 and not (reports and reports[-1].startswith(f"<{state}|")):
        terminal.send("?")
        reports.append(terminal.line())
    return reports


def test_a_polling_client_gets_there_through_a_hold(terminal):
    assert terminal.ask("g91 g1 x-100 f6000 (relative)") == "ok"
    assert poll(terminal, "Run")[-1].endswith("FS:5996,0>")
    terminal.send("!")
    poll(terminal, "Hold:0")
    terminal.send("~")
    assert poll(terminal, "Idle")[-1] == "<Idle|MPos:-101.000,0.000,-1.000|FS:0,0>"


def test_a_jog_can_be_cancelled_and_is_refused_past_the_limits(terminal, clock):
    assert terminal.ask("$J=X5F600") == "error:15"
    assert terminal.ask("$J=G91X-1000F6000") == "ok"
    assert terminal.ask("G0X-1") == "error:9"
    clock.advance(1.0)
    terminal.send(b"\x85")
    assert poll(terminal, "Idle")[-1].startswith("<Idle|MPos:-100.920,")


def test_a_soft_limit_silences_it_until_a_reset(terminal):
    terminal.send("G0Z-57\n")
    assert terminal.until("[MSG") == ["ALARM:2", "[MSG:Reset to continue]"]
    terminal.send("?$I\n\x18")
    assert terminal.until("[MSG") == ["", "Grbl 1.1h ['$' for help]", "[MSG:'$H'|'$X' to unlock]"]


def test_without_soft_limits_the_switch_stops_it(terminal, emulator, clock):
    assert [terminal.ask(line) for line in ("$20=0", "G0Z-90", "G4P0")] == ["ok", "ok", "ALARM:1"]
    assert emulator.axes_mm(np.array([clock.now_s]))[1] == pytest.approx(-56.5)


def test_a_reset_while_moving_is_an_alarm(terminal):
    assert terminal.ask("G0X-100") == "ok"
    terminal.send("\x18")
    assert terminal.line() == "ALARM:3"


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("5", 1),
        ("GX", 2),
        ("$Q", 3),
        ("G4P-1", 4),
        ("X" * 80, 11),
        ("G5", 20),
        ("G0G1", 21),
        ("G1X-1", 22),
        ("G4", 28),
    ],
)
def test_error_codes(terminal, line, code):
    assert terminal.ask(line) == f"error:{code}"


@given(
    st.lists(
        st.tuples(
            st.integers(-300, 0), st.integers(-20, 0), st.integers(20, 2000), st.floats(0, 0.3), st.booleans()
        ),
        min_size=1,
        max_size=8,
    )
)
def test_replanning_never_jumps_or_exceeds_a_limit(moves):
    dynamics = Dynamics(
        np.array([1200.0, 1, 60]), np.array([6000.0, 1, 600]), 0.0, np.array([25.0, 250, 400])
    )
    planner, step_s, ticks, path = Planner(np.zeros(3)), 1e-3, 0, []

    def let_pass(seconds):
        nonlocal ticks
        times_s = (ticks + np.arange(max(0, int(seconds / step_s)) + 2)) * step_s
        path.append([planner.positions_mm(times_s, axis) for axis in (0, 2)])
        ticks += times_s.size

    for x_mm, z_mm, speed_mm_s, pause_s, hold in moves:
        planner.add(ticks * step_s, np.array([x_mm, 0.0, z_mm]), speed_mm_s, dynamics)
        let_pass(pause_s)
        if hold:
            planner.hold(ticks * step_s)
            let_pass(planner.end_s - ticks * step_s)
            planner.resume(ticks * step_s)
    let_pass(max(0, planner.end_s - ticks * step_s))
    path_mm = np.concatenate(path, axis=1)
    np.testing.assert_allclose(path_mm[:, -1], moves[-1][:2], atol=1e-6)
    assert np.all(np.abs(np.diff(path_mm)).max(axis=1) / step_s <= np.array([1200, 60]) * 1.001)
    assert np.all(np.abs(np.diff(path_mm, 2)).max(axis=1) / step_s**2 <= np.array([6000, 600]) * 1.001)


def test_a_sideways_axis_is_centred_by_homing_wherever_it_was_left(emulator):
    geometry = CarriageGeometry(home_offset_m=0.026)
    with contextlib.closing(
        open_carriage(socket_address(emulator.port), geometry, timeout_s=5.0)
    ) as carriage:
        carriage.home()
        assert (carriage.limits.offset_m, emulator.offset_mm()) == ((-0.025, 0.025), 0)
        carriage.shift(-0.008)
        carriage.start([Move(1.5, 0.02, 0.5)])
        carriage.wait()
        assert (emulator.offset_mm(), carriage.where()) == (-8, (1.5, 0.02))
        with pytest.raises(RigError, match="sideways offset of 30 mm"):
            carriage.shift(0.03)
        carriage.home()
        assert emulator.offset_mm() == 0
