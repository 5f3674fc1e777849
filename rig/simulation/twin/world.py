"""The world behind the emulators: one clock, the rig's small errors, and the unit on the track.

Time passes in many short pieces, such as one for each poll of a relay. While nothing changes but the carriage's
place they are gathered, and the unit answers them all at once when something changes or its signals are read.
"""

import math
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fixtures.dut_models.model import DutModel, Response, Stimulus, Tone
from fixtures.files.fixture import Fixture, Wiring
from fixtures.physics.field import Floats
from fixtures.physics.pose import CENTRED, Pose, slid
from instruments.emulators.world import Axes, Outputs, Playing, Samples
from rig.simulation.lab import Lab, mounting_in
from rig.simulation.twin.handling import Handling
from rig.simulation.twin.noise import Noise
from rig.simulation.twin.room import Room
from rig.simulation.twin.sampler import FrontEnd, Sampler
from rig.simulation.twin.sources import Distortion, Source

_RELAY_S = 0.003
_STRETCH_S = 1.05  # the most that is simulated at once
_BARE_STEP_S = 2e-4  # with no unit on the track


@dataclass(frozen=True)
class Construction:
    """How the rig is built, and the half-widths within which each of its errors is drawn."""

    home_position_m: float
    home_gap_m: float
    loopback_relay: int
    home_m: float
    encoder_ppm: float
    gap_m: float
    timebase_ppm: float
    gain_db: float
    phase_deg: float
    generator_db: float
    meter_share: float = 0.0  # the meter's error of scale
    setting: Pose = CENTRED  # of an offset and a tilt
    flawless: bool = False  # then those errors are zero, and noise and harmonics a tenth
    lab: Lab = field(default_factory=dict)


class _Conditions(NamedTuple):
    """What is steady throughout a stretch of time."""

    sources: tuple[list[Source], list[Source]]  # at the generator's outputs
    contacts: dict[int, bool]
    slid_m: float


@dataclass
class _Stretch:
    """Time that has passed, and that the unit has yet to answer."""

    conditions: _Conditions
    step_s: float
    steps: int
    pieces: list[Floats]  # each is [time, position or gap, instant]


class _FairLock:
    """Re-entrant. A thread that lets go cannot take it back ahead of one that is waiting.

    The carriage's emulator holds the lock for nearly all of a move, and the generator's must still answer.
    """

    def __init__(self) -> None:
        self._lock, self._next = threading.RLock(), threading.Lock()
        self._held = threading.local()

    def __enter__(self) -> None:
        depth = getattr(self._held, "depth", 0)
        with nullcontext() if depth else self._next:
            self._lock.acquire()
        self._held.depth = depth + 1

    def __exit__(self, *_: object) -> None:
        self._held.depth -= 1
        self._lock.release()


class World:
    """Fills the emulators' `Clock`, `Terminals` and `Leads`. Attach `generator` and `stage` before time passes."""

    generator: Outputs
    stage: Axes

    def __init__(
        self, built: Construction, seed: int, build: Callable[[Fixture], DutModel], pace: float | None = None
    ) -> None:
        """`pace` holds virtual time to that many times the real clock; without it nothing waits."""
        self.lock = _FairLock()
        self.now_s = 0.0
        self._built, self._build, self._pace = built, build, pace
        self._due = 0.0  # on the real clock, when the present should be reached
        rng = np.random.default_rng([seed, 0])
        residue = 0.1 if built.flawless else 1.0

        def within(half_width: float) -> float:
            return 0.0 if built.flawless else float(rng.uniform(-half_width, half_width))

        def harmonic(dbc: float) -> complex:
            return complex(residue * 10 ** ((dbc + within(3)) / 20) * np.exp(1j * within(np.pi)))

        self._room, self._amplified = Room(built.lab, seed), frozenset[str]()
        self._home_m = built.home_position_m + within(built.home_m) + self._room.home_shift_m
        self._home_gap_m = built.home_gap_m + within(built.gap_m)
        self._encoder_ratio = 1 + within(built.encoder_ppm) * 1e-6
        gains = [
            10 ** (within(built.gain_db) / 20) * np.exp(1j * np.radians(within(built.phase_deg)))
            for _ in range(8)
        ]
        noise = Noise(np.random.Generator(np.random.SFC64([seed, 1])))
        self._front = FrontEnd(1 + within(built.timebase_ppm) * 1e-6, np.array(gains), noise, residue)
        self._stages = [
            Distortion(10 ** (within(built.generator_db) / 20), harmonic(-72), harmonic(-74))
            for _ in range(2)
        ]
        self._meter_ratio = 1 + within(built.meter_share)
        self._leads_on: Callable[[float], complex] | None = None
        self._sources: list[list[tuple[Playing, Source]]] = [[], []]
        self._unit: DutModel | None = None
        self.handling = Handling(seed, built.setting, flawless=built.flawless)
        self._drawing: Fixture | None = None  # as the laboratory holds it, centred and at its datum
        self._built_in = CENTRED, 0.0  # the pose and the slide for which `_unit` was built
        self._wiring = Wiring(analog={})
        self._sampler: Sampler | None = None
        self._contacts: dict[int, bool] = {}
        self._moving: dict[int, list[tuple[float, bool]]] = {}  # relays in flight: when each lands, and how
        self._static: dict[int, bool] = {}
        self._owed: _Stretch | None = None

    def mount(self, drawing: Fixture) -> None:
        drawing = drawing.mounted(mounting_in(self._built.lab))
        unit = self._build(drawing)
        with self.lock:
            self._simulate()
            self._drawing, self._built_in = drawing, (CENTRED, 0.0)
            self.handling.by_hand, self.handling.slid_m = CENTRED, 0.0
            self._unit, self._wiring, self._static = unit, drawing.wiring, {}
            self._leads_on, self._amplified = None, frozenset(drawing.amplified)

    def _follow_pose(self) -> None:
        """Build the same unit afresh once its antennas are at rest in another pose, or its line has been slid."""
        if self._drawing is not None and (axis_mm := self.stage.offset_mm()) is not None:
            pose, slid_m = now = self.handling.pose(axis_mm), self.handling.slid_m
            if now != self._built_in:
                self._simulate()
                self._unit, self._built_in = self._build(slid(pose.displaced(self._drawing), slid_m)), now

    def connect_meter(self, across: str) -> None:
        points = getattr(self._unit, "meter_points", {})
        if self._unit is None:
            raise ValueError(
                "no unit is mounted. Put the step in or after a procedure, with `before` or `after`"
            )
        if across not in points:
            raise ValueError(f"the unit's model has no `{across}`. It has: {', '.join(points) or 'nothing'}")
        self._leads_on = points[across]

    def impedance_ohm(self, frequency_hz: float) -> complex:
        ohm = complex(self._leads_on(frequency_hz) if self._leads_on else math.inf)
        return complex(ohm.real * self._meter_ratio, ohm.imag * self._meter_ratio)

    def advance(self, seconds: float) -> None:
        with self.lock:
            began_s, until_s = self.now_s, self.now_s + seconds
            while self.now_s < until_s - 1e-9:
                landings = [ahead[0][0] for ahead in self._moving.values()]
                self._pass(min(until_s, self.now_s + _STRETCH_S, *landings) - self.now_s)
                for relay, ahead in list(self._moving.items()):
                    while ahead and ahead[0][0] <= self.now_s + 1e-9:
                        self._contacts[relay] = ahead.pop(0)[1]
                    if not ahead:
                        del self._moving[relay]
            if self._pace:
                self._simulate()  # in time that would be slept anyway
                # A real DAQ goes on sampling while its reader computes; at other times the bench just waits.
                real_s = (self.now_s - began_s) / self._pace
                self._due = max(self._due, time.monotonic() - (1.0 if self._sampler else real_s)) + real_s
                time.sleep(max(0.0, self._due - time.monotonic()))

    def _pass(self, seconds: float) -> None:
        self._follow_pose()
        sampler = self._sampler
        if sampler is not None:
            step_s = sampler.step_s
            steps = max(1, math.ceil(seconds / step_s - 1e-6))
        elif self._unit is not None and self._unit.idle_step_s is not None:
            steps = max(1, math.ceil(seconds / self._unit.idle_step_s - 1e-6))
            step_s = seconds / steps
        else:
            self.now_s += seconds
            return
        time_s = self.now_s + step_s * np.arange(steps + 1)
        piece = np.array([time_s, *self._place(time_s)])
        conditions = _Conditions(
            (self._playing(1), self._playing(2)), dict(self._contacts), self.handling.slid_m
        )
        owed = self._owed
        if (
            owed is not None
            and owed.conditions == conditions
            and math.isclose(owed.step_s, step_s, rel_tol=1e-7)
            and (owed.steps + steps) * step_s <= _STRETCH_S
        ):
            owed.steps += steps
            owed.pieces.append(piece[:, 1:])
        else:
            self._simulate()
            self._owed = _Stretch(conditions, step_s, steps, [piece])
        self.now_s = float(time_s[-1])

    def _simulate(self) -> None:
        """Bring the unit and the DAQ's samples up to the present."""
        if self._owed is None:
            return
        owed, self._owed, sampler = self._owed, None, self._sampler
        (sources, contacts, slid_m), step_s = owed.conditions, owed.step_s
        time_s, position_m, gap_m = np.concatenate(owed.pieces, axis=1)
        speed_m_s, scale_m = self._room.speed_m_s(step_s, position_m, gap_m), self._on_scale(position_m)
        position_m, gap_m = self._room.carried(time_s, position_m, gap_m, speed_m_s)
        first, second = ([tone for source in each for tone in source.tones(time_s)] for each in sources)
        drive = first, second
        looped = contacts.get(self._built.loopback_relay, False)
        response = Response({})
        if self._unit is not None:
            relays = {name: contacts.get(number, False) for name, number in self._wiring.relays.items()}
            fed = ([], []) if looped else drive
            response = self._unit.respond(
                Stimulus(time_s, step_s, position_m + slid_m, gap_m, fed, relays, bool(sampler))
            )
        levels = {name: 2.0 * x - 1 if x.dtype == bool else x for name, x in response.digital.items()}
        self._static = {
            n: bool(levels[name][-1] > 0) for name, n in self._wiring.static.items() if name in levels
        }
        if sampler is not None:
            heard = self._room.amplify(response.analog, self._amplified, self.now_s, speed_m_s)
            analog: Mapping[int, Sequence[Tone]] = (
                dict.fromkeys(range(8), drive[0])
                if looped
                else {n: heard.get(name, ()) for name, n in self._wiring.analog.items()}
            )
            clocked = {
                n: np.asarray(levels[name], float)
                for name, n in self._wiring.clocked.items()
                if name in levels
            }
            sampler.add(time_s, analog, clocked, scale_m)

    def _place(self, time_s: Floats) -> tuple[Floats, Floats]:
        x_mm, z_mm = self.stage.axes_mm(time_s)
        return self._home_m + x_mm / 1e3, self._home_gap_m + z_mm / 1e3

    def _on_scale(self, position_m: Floats) -> Floats:
        return position_m * (self._encoder_ratio * self._room.scale_ratio(self.now_s))

    def _playing(self, output: int) -> list[Source]:
        playing, known = self.generator.playing(output), self._sources[output - 1]
        if len(playing) != len(known) or any(
            now is not then for now, (then, _) in zip(playing, known, strict=True)
        ):
            known[:] = [(each, Source(each, self._stages[output - 1])) for each in playing]
        return [source for _, source in known]

    def start(
        self, channels: tuple[int, ...], ranges_v: tuple[float, ...], rate_hz: float, first: int, every: int
    ) -> None:
        self._simulate()
        step_s = self._unit.step_s if self._unit else _BARE_STEP_S
        self._sampler = Sampler(self._front, channels, ranges_v, rate_hz, (first, every), step_s)
        self._due = time.monotonic()

    def stop(self) -> None:
        self._simulate()
        self._sampler = None

    def pending(self) -> int:
        if self._sampler is None:
            return 0
        return self._sampler.pending + (self._owed.steps * self._sampler.step_samples if self._owed else 0)

    def take(self, count: int) -> Samples:
        sampler = self._sampler
        if sampler is None:
            raise RuntimeError("no acquisition is running")
        if (lacking := count - self.pending()) > 0:
            self.advance(math.ceil(lacking / sampler.step_samples) * sampler.step_s)
        if count > sampler.pending:
            self._simulate()
        return sampler.take(count)

    def scale_m(self) -> float:
        return float(self._on_scale(self._place(np.array([self.now_s]))[0])[0])

    def drive_relay(self, relay: int, energised: bool) -> None:
        if relay in self._moving and self._moving[relay][-1][1] == energised:
            return
        if energised == self.relay_contact(relay):
            self._moving.pop(relay, None)
        else:
            self._moving[relay] = self._room.landings(self.now_s + _RELAY_S, energised)

    def relay_contact(self, relay: int) -> bool:
        return self._contacts.get(relay, False)

    def static_input(self, number: int) -> bool:
        self._simulate()
        return self._static.get(number, False)
