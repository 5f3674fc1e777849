"""A real card goes on sampling while the computer is busy. Here the twin's clock is moved on to match."""

import threading

import pytest

from instruments.roles import Move
from procedures.acquisition.events import RunObserver
from procedures.acquisition.recorder import Listen
from procedures.acquisition.session import Session
from procedures.framework.catalog import load_fixture
from rig.bench.connection import Connection
from rig.run.runner import Unattended

LISTEN = Listen({"antenna": 1.0}, (30e3,), 1e3, 100e3)


@pytest.fixture
def session(bench):
    drawing = load_fixture("phase-reversal")
    wiring = drawing.wiring.model_copy(update={"relays": {"cut": 1}})
    connection = Connection(bench.config)
    session = Session(connection.bench, RunObserver(), Unattended(), threading.Event(), lambda _: None)
    session.mount(drawing, ask=False)
    session.fixture = drawing.model_copy(update={"wiring": wiring})
    session.home()
    yield session
    assert not connection.close()


def test_a_stall_does_not_shorten_the_wait_after_a_switch(session, bench):
    with session.capture("held", LISTEN) as recorder:
        bench.world.advance(0.5)
        recorder.switch("cut", {"cut": True})
        switched_s = bench.world.now_s
        recorder.wait(0.1)
        assert bench.world.now_s - switched_s == pytest.approx(0.1, abs=0.002)
    assert recorder.capture.events[0]["time_s"] == pytest.approx(0.5, abs=0.005)


def test_a_stall_does_not_cut_a_move_out_of_its_capture(session, bench):
    with session.capture("moved", LISTEN) as recorder:
        bench.world.advance(2.0)
        recorder.travel(Move(session.position_m - 0.1, session.gap_m, 1.0))
    assert recorder.capture.carriage_m[0] - recorder.capture.carriage_m[-1] == pytest.approx(0.1, abs=1e-4)
