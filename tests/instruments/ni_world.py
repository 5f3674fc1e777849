"""A small world behind the DAQ emulator, in which every signal is a known function of time."""

import math
import threading
from contextlib import ExitStack, closing, contextmanager
from types import SimpleNamespace

import numpy as np

from instruments.drivers.ni.daq import open_daq
from instruments.drivers.ni.link import DaqLink
from instruments.drivers.ni.switchboard import open_switchboard
from instruments.drivers.ni.wiring import default_coils, default_contacts, default_inputs
from instruments.emulators.ni.server import DaqEmulator
from instruments.emulators.world import Samples

RELAY_S = 0.004


def tone(channel, times_s):
    return 0.1 * (channel + 1) * np.sin(2 * np.pi * 1000 * (channel + 1) * times_s)


class World:
    """Fills `Clock` and `Terminals`. The clocked lines show the low byte of the analog sample's number."""

    def __init__(self):
        self.lock = threading.RLock()
        self.now_s = 0.0
        self.signal = tone
        self.position_m = lambda times_s: 0.25 + 0 * times_s
        self.sampling = False
        self.coils = {}
        self.welded = set()
        self.high_inputs = set()

    def advance(self, seconds):
        self.now_s += seconds

    def move(self, speed_m_s):
        here_m, since_s = self.scale_m(), self.now_s
        self.position_m = lambda times_s: here_m + speed_m_s * (times_s - since_s)

    def start(self, channels, ranges_v, rate_hz, first, every):
        assert not self.sampling
        self.channels, self.ranges_v, self.rate_hz = channels, ranges_v, rate_hz
        self.first, self.every = first, every
        self.sampling, self.since_s, self.taken = True, self.now_s, 0

    def stop(self):
        self.sampling = False

    def pending(self):
        return max(0, math.floor((self.now_s - self.since_s) * self.rate_hz + 1e-6) - self.taken)

    def take(self, count):
        numbers = self.taken + np.arange(count)
        slow = numbers[(numbers >= self.first) & ((numbers - self.first) % self.every == 0)]
        volts = [self.signal(channel, self.since_s + numbers / self.rate_hz) for channel in self.channels]
        self.taken += count
        self.now_s = max(self.now_s, self.since_s + self.taken / self.rate_hz)
        scale_m = self.position_m(self.since_s + slow / self.rate_hz)
        return Samples(np.array(volts, np.float32), scale_m, slow.astype(np.uint8))

    def scale_m(self):
        return self.position_m(self.now_s)

    def drive_relay(self, relay, energised):
        self.coils[relay] = (energised, self.now_s + RELAY_S, self.relay_contact(relay))

    def relay_contact(self, relay):
        energised, due_s, before = self.coils.get(relay, (False, 0.0, False))
        return relay in self.welded or (energised if self.now_s >= due_s else before)

    def static_input(self, number):
        return number in self.high_inputs

    @property
    def energised(self):
        return {relay for relay, (energised, *_) in self.coils.items() if energised}


def open_board(link):
    return open_switchboard(link, default_coils("Dev2"), default_contacts("Dev2"), default_inputs("Dev2"))


@contextmanager
def emulated(world=None, **options):
    """An emulator, its world, and `connect()` for links that are dropped at the end."""
    world = world or World()
    with ExitStack() as stack:
        emulator = stack.enter_context(closing(DaqEmulator(world, world, **options)))
        emulator.start()

        def connect(timeout_s=20.0):
            return stack.enter_context(closing(DaqLink(emulator.address, timeout_s)))

        yield SimpleNamespace(
            world=world,
            emulator=emulator,
            connect=connect,
            daq=lambda **settings: open_daq(connect(), **settings),
            board=lambda: open_board(connect()),
        )
