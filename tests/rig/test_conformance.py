"""Our own drivers pass the conformance suite, and faulty ones do not."""

from contextlib import contextmanager
from types import SimpleNamespace

import looprig as lr
import numpy as np
import pytest

from rig.bench.file import bench_from
from rig.simulation.emulated_bench import EmulatedBench
from rig.simulation.emulation import Emulation
from tests.rig.test_open_bench import TYPED

ROLE_WORDS = {"generator": "generator", "digitizer": "daq", "encoder": "daq", "relay": "switchboard"}
ROLE_WORDS |= {"carriage": "carriage", "meter": "meter"}
OURS = [("generator", maker) for maker in ("keysight", "rigol", "siglent")]
OURS += [(table, "keysight") for table in ("daq", "switchboard", "carriage", "meter", "typed")]
TESTS = [name for name in vars(lr.DriverConformance) if name.startswith("test_")]


@pytest.mark.parametrize(("table", "generator"), OURS)
def test_our_drivers_conform(table, generator):
    suite = lr.DriverConformance()
    suite.may_move, suite.known_sine, suite.known_ohm = True, lr.Sine(7e3, 3.0), 47.0
    with EmulatedBench(Emulation(generator=generator)) as bench:
        drivers = bench.config.drivers | {"typed": bench_from({"format": 1, "meter": TYPED}, "").meter}
        suite.driver = drivers[table]
        bench.world._leads_on = lambda _: 47.0
        if table == "daq":
            bench.generator.front_panel(":OUTP1:LOAD INF;:SOUR1:FREQ 7000;:SOUR1:VOLT 6;:OUTP1 1")
            bench.world.drive_relay(0, True)
            bench.world.advance(0.01)
        for name in TESTS:
            owners = {owner for word, owner in ROLE_WORDS.items() if word in name}
            if not owners or table.replace("typed", "meter") in owners:
                getattr(suite, name)()


class Scope:
    """It hears 2 V at 7 kHz."""

    identity, rate_max_hz = lr.Identity("Acme", "S2", "5", "1", emulated=True), 1e6

    def __init__(self, fault):
        self.fault, self.closed = fault, False

    @contextmanager
    def stream(self, asked):
        if self.fault != "lenient" and (self.closed or asked.rate_hz > 1e6 or asked.channels != (0,)):
            raise lr.RigError("The scope cannot do that.")
        taken, shift = 0, 4 * (self.fault == "12 bits")

        def read(samples):
            nonlocal taken
            volts = 2 * np.sin(2 * np.pi * 7e3 * (taken + np.arange(samples)) / asked.rate_hz)
            taken += samples + (self.fault == "gaps")
            block = lr.Block.from_volts([volts / (2**0.5 if self.fault == "rms" else 1)], asked.ranges_v)
            return lr.Block(block.codes >> shift)

        scaling = lr.Block.scaling(asked.ranges_v) * 2**shift
        yield SimpleNamespace(rate_hz=asked.rate_hz, scaling=scaling, backlog=lambda: 0, read=read)

    def close(self):
        self.closed = True


class ScopeDriver(lr.Driver):
    roles = ("digitizer",)
    fault: str = ""

    def open(self):
        return Scope(self.fault)


class TestAUsersDigitizer(lr.DriverConformance):
    driver = ScopeDriver(serial="5", calibration_due="2099-01-01")
    known_sine = lr.Sine(7e3, 2.0)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("gaps", "lost or repeated"),
        ("rms", "read as 1.41"),
        ("12 bits", "clipped sample"),
        ("lenient", "RigError"),
    ],
)
def test_a_faulty_digitizer_does_not_conform(fault, words):
    suite = TestAUsersDigitizer()
    suite.driver = suite.driver.model_copy(update={"fault": fault})
    with pytest.raises(AssertionError, match=words):
        for name in TESTS:
            if "digitizer" in name:
                getattr(suite, name)()
