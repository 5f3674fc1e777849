"""Reaching NI-DAQmx, and failing to."""

import socket
import threading
from contextlib import closing
from ctypes.util import find_library

import pytest

from instruments.drivers.ni.daq import open_daq
from instruments.drivers.ni.link import DaqLink
from instruments.errors import RigError
from tests.instruments.ni_world import emulated


@pytest.fixture
def deaf():
    """A port of our own on which nothing answers."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held


def address(held):
    return "{}:{}".format(*held.getsockname())


@pytest.mark.skipif(bool(find_library("nidaqmx") or find_library("nicaiu")), reason="NI-DAQmx is installed")
def test_a_missing_driver_says_how_to_install_it():
    with pytest.raises(RigError, match=r"not installed.*installdriver"):
        open_daq(DaqLink(None))


def test_a_local_call_that_hangs_is_left_behind():
    link, freed = DaqLink(None, timeout_s=0.05), threading.Event()
    with pytest.raises(RigError, match=r"DAQ, reading: no answer within 0\.05 s"):
        link.call("DAQ, reading", freed.wait)
    assert link.call("DAQ, stopping", lambda: 7, extra_s=20.0) == 7
    freed.set()


@pytest.mark.parametrize("server", ["", "127.0.0.1", "127.0.0.1:", "127.0.0.1:70000"])
def test_an_address_needs_a_host_and_a_port(server):
    with pytest.raises(RigError, match="not host:port"):
        DaqLink(server)


def test_an_unreachable_server_is_named(deaf):
    with (
        closing(DaqLink(address(deaf))) as link,
        pytest.raises(RigError, match=f"{address(deaf)}.*is running"),
    ):
        open_daq(link)


def test_a_server_that_accepts_and_says_nothing_meets_the_deadline(deaf):
    deaf.listen()
    with closing(DaqLink(address(deaf), 0.1)) as link, pytest.raises(RigError, match="no answer within"):
        open_daq(link)


def test_a_proxy_in_the_environment_is_not_used(deaf, monkeypatch):
    monkeypatch.setenv("grpc_proxy", f"http://{address(deaf)}")
    monkeypatch.setenv("no_grpc_proxy", "")
    with emulated() as bench:
        assert bench.daq().travel_m() == 0


def test_a_server_that_goes_away_and_a_closed_link_are_rig_errors():
    with emulated() as bench:
        link = bench.connect()
        daq = open_daq(link)
        bench.emulator.close()
        for call in (daq.travel_m, daq.close):
            with pytest.raises(RigError, match="cannot use the NI gRPC Device Server"):
                call()
        link.close()
        with pytest.raises(RigError, match="link is closed"):
            open_daq(link)
