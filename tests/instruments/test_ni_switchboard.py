"""The relay driver, through the real nidaqmx, against the emulator."""

import pytest

from instruments.drivers.ni.switchboard import open_switchboard
from instruments.errors import RigError
from tests.instruments.ni_world import RELAY_S, emulated, open_board

COIL, CONTACT = "Dev2/port0/line1", "Dev2/port3/line1"


@pytest.fixture
def bench():
    with emulated() as bench:
        yield bench


def high(states):
    return {number for number, state in states.items() if state}


def test_switching_waits_for_the_contacts_and_leaves_other_relays_alone(bench):
    board = bench.board()
    assert board.relays == tuple(range(24))
    assert (board.identity.model, board.identity.emulated) == ("USB-6509", True)
    began_s = bench.world.now_s
    board.switch({0: True, 9: True, 23: True})
    assert RELAY_S <= bench.world.now_s - began_s < 2 * RELAY_S
    board.switch({9: False, 10: True})
    assert bench.world.energised == high(board.contacts()) == {0, 10, 23}
    board.release_all()
    assert bench.world.energised == high(board.contacts()) == set()


def test_inputs_are_read_by_number(bench):
    bench.world.high_inputs = {1, 8, 15}
    inputs = bench.board().inputs()
    assert (len(inputs), high(inputs)) == (16, {1, 8, 15})


def test_any_lines_on_any_cards_will_do(bench):
    bench.world.high_inputs = {2}
    inputs = {7: "/dev2/Port6/Line2", 8: "Dev1/port1/line4"}
    board = open_switchboard(bench.connect(), {40: COIL}, {40: CONTACT}, inputs)
    board.switch({40: True})
    assert bench.world.energised == {1}
    assert board.inputs() == {7: True, 8: False}
    assert board.identity.model == "USB-6509 + USB-6366"


def test_closing_releases_the_relays_and_refuses_further_calls(bench):
    board = bench.board()
    board.switch({5: True})
    board.close()
    board.close()
    assert not bench.world.energised
    for call in (board.release_all, board.contacts, board.inputs):
        with pytest.raises(RigError, match="closed"):
            call()


def test_opening_releases_what_a_killed_process_left_energised(bench):
    link = bench.connect()
    open_board(link).switch({5: True})
    link.close()
    assert bench.world.energised == {5}
    assert not high(bench.board().contacts())
    assert not bench.world.energised


def test_a_wrong_input_line_does_not_keep_a_relay_energised(bench):
    bench.board().switch({1: True})
    with pytest.raises(RigError, match=r"does not exist.*port40"):
        open_switchboard(bench.connect(), {1: COIL}, {1: CONTACT}, {0: "Dev2/port40/line0"})
    assert not bench.world.energised


def test_a_stuck_relay_is_named_and_works_the_next_time(bench):
    board = bench.board()
    bench.emulator.inject("relay-stuck", after=1)
    board.switch({2: True})
    with pytest.raises(RigError, match="Dev2: relay 7 did not pull in, so"):
        board.switch({7: True})
    board.release_all()
    board.switch({7: True})
    assert high(board.contacts()) == {7}


def test_a_welded_contact_is_noticed_though_its_relay_was_not_switched(bench):
    board = bench.board()
    bench.world.welded = {11}
    with pytest.raises(RigError, match="relay 11 did not release"):
        board.switch({3: True})
    with pytest.raises(RigError, match="relay 11 did not release"):
        bench.board()


def test_an_unknown_relay_is_refused_and_nothing_moves(bench):
    board = bench.board()
    with pytest.raises(RigError, match="no relay 24"):
        board.switch({0: True, 24: True})
    board.switch({})
    assert not bench.world.energised


@pytest.mark.parametrize(
    ("coils", "contacts", "message"),
    [
        ({1: COIL}, {}, "relay 1 needs both"),
        ({1: COIL}, {1: "/dev2/port0/line1"}, "coils 1 and contacts 1 are both"),
        ({1: "Dev2/port0/line0:7"}, {1: CONTACT}, "Name one line"),
        ({1: "Dev7/port0/line0"}, {1: CONTACT}, "no such device"),
        ({}, {}, "no lines"),
    ],
)
def test_bad_wiring_is_refused(bench, coils, contacts, message):
    with pytest.raises(RigError, match=message):
        open_switchboard(bench.connect(), coils, contacts, {})
