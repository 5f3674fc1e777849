"""The Grbl driver against scripted bytes, with no emulator to share a mistake with."""

import math
import socket

import pytest

from instruments.drivers.grbl.carriage import CarriageGeometry, open_carriage
from instruments.errors import RigError
from instruments.roles import CarriageLimits, Identity, Move
from tests.instruments.visa_bench import transcript

SETTINGS = {1: 255, 10: 1, 13: 0, 20: 1, 21: 1, 22: 1, 23: 0, 24: 50, 25: 800, 26: 250, 27: 2}
SETTINGS |= {100: 40, 102: 400, 110: 30000, 112: 1200, 120: 2000, 122: 100, 130: 1000, 132: 50}
GEOMETRY = CarriageGeometry(home_position_m=0.9, home_gap_m=0.05, gap_min_m=0.008001)
BANNER = "\r\nGrbl 1.1h ['$' for help]\r\n"


def status(state, x=0.0, z=0.0, pins=""):
    return f"<{state}|MPos:{x:.3f},0.000,{z:.3f}|FS:0,0{pins}|WCO:0.000,0.000,0.000>\r\n"


def halt(state, *place):
    return [("!?", status(state, *place)), ("\x18", BANNER), ("?", status(state, *place))]


def listing(settings):
    return "$$\n", "".join(f"${number}={value}\r\n" for number, value in settings.items()) + "ok\r\n"


OPEN = [*halt("Alarm"), listing(SETTINGS), ("$I\n", "[VER:1.1h.20190825:RIG7]\r\n[OPT:V,15,128]\r\nok\r\n")]
HOME = [("?", status("Alarm", pins="|Pn:P")), ("$H\n", "ok\r\n"), ("?", status("Idle", -2, -2))]
MOVE = ("G21G90G94G53G1X-400.0000Z-30.0000F6000.000\n", "ok\r\n")
LEG = Move(0.5, 0.02, 0.1)


def homed(address, **options):
    carriage = open_carriage(address, GEOMETRY, **options)
    carriage.home()
    return carriage


def test_home_move_wait_and_read():
    with transcript(
        *OPEN, *HOME, MOVE, ("G4P0.250\n", "[MSG:Pgm End]\r\nok\r\n"), ("?", status("Idle", -400, -30))
    ) as address:
        carriage = homed(address)
        carriage.start([LEG])
        carriage.wait(0.25)
        assert carriage.where() == (0.5, 0.02)
        carriage.close()
    assert carriage.identity == Identity("Grbl", "Grbl", "RIG7", "1.1h.20190825", False)
    assert carriage.limits == CarriageLimits((-0.1, 0.898), (0.008001, 0.048), 0.5, 2.0, 0.02, 0.1)


def test_closing_brakes_before_it_resets():
    braking = [("!?", status("Run")), ("!?", status("Hold:1")), ("!?", status("Hold:0"))]
    with transcript(*OPEN, *HOME, MOVE, *braking, *halt("Idle")[1:]) as address:
        carriage = homed(address)
        carriage.start([LEG])
        carriage.close()


def test_rounding_to_a_step_never_goes_under_the_minimum_gap():
    line = ("G21G90G94G53G1X-2.0000Z-41.9975F600.000\n", "ok\r\n")
    with transcript(*OPEN, *HOME, line, *halt("Idle")) as address:
        carriage = homed(address)
        carriage.start([Move(0.898, 0.008001, 0.01)])
        carriage.close()


@pytest.mark.parametrize(
    ("moves", "words"),
    [
        ([LEG, Move(0.5, 0.008, 0.01)], "gap of 8 mm"),
        ([Move(0.9, 0.02, 0.1)], "position of 900 mm"),
        ([Move(math.nan, 0.02, 0.1)], "position of nan"),
        ([Move(0.5, 0.048, 0.6)], "move at 0.6 m/s"),
        ([Move(0.5, 0.048, 0.0)], "move at 0 m/s"),
        ([Move(0.898, 0.02, 0.1)], "gap at 0.1 m/s"),
        ([LEG] * 13, "at most 12"),
    ],
)
def test_bad_moves_are_refused_unsent(moves, words):
    with transcript(*OPEN, *HOME) as address:
        carriage = homed(address)
        with pytest.raises(RigError, match=words):
            carriage.start(moves)
        carriage.close()


def test_nothing_moves_before_homing_or_after_closing():
    with transcript(*OPEN) as address:
        carriage = open_carriage(address, GEOMETRY)
        with pytest.raises(RigError, match="Home it first"):
            carriage.start([LEG])
        carriage.close()
        for call in (carriage.home, carriage.wait, carriage.where, carriage.stop):
            with pytest.raises(RigError, match="closed"):
                call()


def test_every_wrong_setting_is_reported_at_once():
    wrong = SETTINGS | {1: 25, 10: 2, 13: 1, 20: 0, 21: 0, 22: 0, 23: 4, 100: 80, 132: 0}
    with transcript(*halt("Idle"), listing(wrong)) as address, pytest.raises(RigError) as caught:
        open_carriage(address, GEOMETRY)
    for fix in ("$1=255", "$10=3", "$13=0", "$20=1", "$21=1", "$22=1", "$23=0", "$110=22500", "$132 is 0"):
        assert fix in str(caught.value)


@pytest.mark.parametrize(
    ("changed", "fix"),
    [
        ({25: 30000}, r"\$25=848 or less .* Z could overrun"),  # 60 √(2 × 100 mm/s² × 1 mm)
        ({25: 30000, 112: 800}, r"\$25=3794 or less .* X could overrun"),  # Z cannot go fast enough to
        ({24: 300}, r"\$24=60 or less .* Z could lose steps"),  # 60 √(2 × 100 mm/s² × 0.005 mm)
    ],
)
def test_homing_too_fast_to_stop_is_refused(changed, fix):
    with (
        transcript(*halt("Idle"), listing(SETTINGS | changed)) as address,
        pytest.raises(RigError, match=fix),
    ):
        open_carriage(address, GEOMETRY)


def test_homing_is_not_sent_while_a_switch_is_pressed():
    with transcript(*OPEN, ("?", status("Alarm", pins="|Pn:PXZ"))) as address:
        carriage = open_carriage(address, GEOMETRY)
        with pytest.raises(RigError, match="pressed on X and Z"):
            carriage.home()
        carriage.close()


@pytest.mark.parametrize(
    ("report", "firmware"),
    [(status("Idle"), "GrblHAL 1.1f"), ("<Idle,MPos:0.000,0.000,0.000>\r\n", "Grbl 0.9j")],
)
def test_other_firmware_is_named(report, firmware):
    script = ("!?", report), ("\x18", f"\r\n{firmware} ['$' or '$HELP' for help]\r\n")
    with transcript(*script) as address, pytest.raises(RigError, match=f"runs {firmware}, which looprig"):
        open_carriage(address, GEOMETRY)


def test_a_board_that_restarts_when_opened_is_waited_for():
    with transcript(("!?", BANNER), *OPEN[1:]) as address:
        open_carriage(address, GEOMETRY).close()


def test_a_build_that_homes_to_another_origin_is_refused():
    with transcript(*OPEN, *HOME[:2], ("?", status("Idle", 0, 0))) as address:
        carriage = open_carriage(address, GEOMETRY)
        with pytest.raises(RigError, match="HOMING_FORCE_SET_ORIGIN"):
            carriage.home()
        carriage.close()


@pytest.mark.parametrize(
    ("reply", "words", "recovery"),
    [
        ("ALARM:1\r\n[MSG:Reset to continue]\r\n", "ALARM:1: a limit switch", halt("Alarm")[1:]),
        ("error:9\r\n", "error:9", halt("Alarm")),
        (BANNER, "restarted", halt("Alarm")),
        ("", "no reply", halt("Idle")),
    ],
)
def test_a_failed_wait_loses_the_position(reply, words, recovery):
    with transcript(
        *OPEN, *HOME, ("G4P0.000\n", reply), *([] if reply else [("!", "")]), *recovery
    ) as address:
        carriage = homed(address, timeout_s=0.4)
        with pytest.raises(RigError, match=words):
            carriage.wait()
        carriage.stop()
        with pytest.raises(RigError, match="Home it first"):
            carriage.start([LEG])
        carriage.close()


def test_an_absent_port_says_what_to_do():
    with socket.socket() as unlistening:
        unlistening.bind(("127.0.0.1", 0))
        with pytest.raises(RigError, match=r"carriage at .* cannot be opened.*Check its power"):
            open_carriage(f"ASRLsocket://127.0.0.1:{unlistening.getsockname()[1]}::INSTR", GEOMETRY)
