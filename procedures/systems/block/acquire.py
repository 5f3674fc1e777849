"""The vehicle's journeys. Each starts from power-up, with the vehicle wholly inside one block."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from typing import Any

from fixtures.systems.block import Drawing
from fixtures.systems.block.drawing import BLOCK_FAULTS, per_block
from instruments.errors import RigError
from instruments.roles import CarriageLimits, Move
from procedures.acquisition.motion import run_up_m
from procedures.acquisition.recorder import Listen, Recorder, range_for
from procedures.acquisition.session import Session
from procedures.systems.block.settings import Settings

_OFF_S = 0.05
# In frames:
_START, _REST, _SETTLE, _ALARM, _CUT = 8, 12, 4, 22, 16
_SETBACK_M = 0.03  # how far the tail goes back into the block that it had left
_SUPERVISED = ("cable_break", "receiver_dead", "check_dead")


@dataclass(frozen=True)
class Injection:
    """A relay that is energised with the vehicle in the first of `stops`. It then visits the others."""

    kind: str
    block: int | None
    stops: tuple[int, ...]

    @property
    def relay(self) -> str:
        return self.kind if self.block is None else f"{self.kind}_{self.block + 1}"

    @property
    def silences(self) -> bool:
        """Whether the block's receiver loses the check signal."""
        return self.kind in _SUPERVISED


def injections(drawing: Drawing) -> list[Injection]:
    """Every fault relay in turn. The vehicle runs through the faulty block, stopping in it."""
    found = []
    for block, kind in product(range(drawing.count), BLOCK_FAULTS):
        stops = tuple(range(max(block - 1, 0), min(block + 2, drawing.count)))
        if kind in _SUPERVISED and (block == 0 or kind == "check_dead"):
            # The block must be clear beforehand, and the first cannot be entered from before.
            stops = (block - 1 if block else 1,)
        found.append(Injection(kind, block, stops))
    return [
        *found,
        Injection("vehicle_receiver_dead", None, (0, 1, 2)),
        Injection("vehicle_transmitter_dead", None, (2,)),
    ]


def parked_m(drawing: Drawing, block: int) -> float:
    return sum(drawing.berth_m(block)) / 2


class Journeys:
    def __init__(self, settings: Settings, drawing: Drawing) -> None:
        self._settings, self._drawing = settings, drawing
        self._frame_s = drawing.radio.frame_s
        ground, gap_m = drawing.ground, min(settings.gaps_mm) / 1e3
        steady_v = (ground.transmitter_mv + ground.check_mv) / 1e3
        self.peak_v = max(
            drawing.tap_gain(block, drawing.radio.ground_hz)
            * (steady_v + drawing.echo_v(block, parked_m(drawing, block), gap_m))
            for block in range(drawing.count)
        )

    @contextmanager
    def _powered(
        self,
        session: Session,
        name: str,
        start_m: float,
        gap_mm: float,
        tones_hz: tuple[float, ...],
        **notes: Any,
    ) -> Iterator[Recorder]:
        session.rest()
        session.dwell(_OFF_S)
        session.goto(start_m, gap_mm / 1e3)
        session.switch({"power": True})
        session.dwell(_START * self._frame_s)
        with session.capture(name, self._listen(tones_hz), gap_mm=gap_mm, **notes) as recorder:
            yield recorder

    def _listen(self, tones_hz: tuple[float, ...]) -> Listen:
        signals = dict.fromkeys(per_block("cable", self._drawing.count), range_for(self.peak_v))
        return Listen(signals, tones_hz, self._drawing.radio.baud, self._settings.rate_hz, lines=True)

    def _check_run_up(self, limits: CarriageLimits) -> None:
        """A pass certifies a speed only if the whole vehicle crosses every boundary at it."""
        drawing, speed = self._drawing, max(self._settings.speeds_m_s)
        back_m, forward_m = (mm / 1e3 for mm in drawing.vehicle.extent_mm)
        for which, room_m in (
            ("first", drawing.boundaries_m[1] - forward_m - drawing.berth_m(0)[0]),
            ("last", drawing.berth_m(drawing.count - 1)[1] + back_m - drawing.boundaries_m[-2]),
        ):
            if (lack_m := run_up_m(speed, limits) - room_m) > 1e-6:
                raise RigError(
                    f"The carriage cannot take every boundary at {speed:g} m/s. Lengthen the {which} block by "
                    f"{lack_m * 1e3:.3g} mm or more, or lower `speeds_m_s` in the plan."
                )

    def at_rest(self, session: Session) -> None:
        self._check_run_up(session.limits)
        drawing, gap_mm = self._drawing, max(self._settings.gaps_mm)
        tones_hz = (drawing.radio.vehicle_hz, drawing.radio.ground_hz)
        for block in reversed(range(drawing.count)):
            start_m = parked_m(drawing, block)
            with self._powered(
                session, f"rest-{block + 1}", start_m, gap_mm, tones_hz, block=block
            ) as recorder:
                recorder.wait(_REST * self._frame_s)
            with session.capture(f"power-{block + 1}", self._listen(tones_hz[:1])) as recorder:
                recorder.switch("power off", {"power": False})
                recorder.wait(_CUT * self._frame_s)
                recorder.switch("power on", {"power": True})
                recorder.wait(_START * self._frame_s)

    def passes(self, session: Session) -> None:
        settings, drawing = self._settings, self._drawing
        tones_hz = (drawing.radio.vehicle_hz,)
        start_m, end_m = drawing.berth_m(0)[0], drawing.berth_m(drawing.count - 1)[1]
        gaps_mm = sorted(settings.gaps_mm, reverse=True)
        for index, (gap_mm, speed) in enumerate(product(gaps_mm, settings.speeds_m_s), 1):
            label = f"gap {gap_mm:g} mm, {speed:g} m/s"
            notes = {"label": label, "speed_m_s": speed}
            with self._powered(session, f"pass-{index}", start_m, gap_mm, tones_hz, **notes) as recorder:
                recorder.travel(Move(end_m, gap_mm / 1e3, speed))
                recorder.wait(_SETTLE * self._frame_s)

        # At each boundary: over it, stop, back until the tail is behind it again, stop, and on. The number is
        # garbled over the longest distance at the largest gap.
        gap_m, speed, onward = gaps_mm[0] / 1e3, settings.setback_speed_m_s, max(settings.speeds_m_s)
        label = f"setting back at {speed:g} m/s, gap {gaps_mm[0]:g} mm"
        with self._powered(session, "setback", start_m, gaps_mm[0], tones_hz, label=label) as recorder:
            for block in range(1, drawing.count):
                inside = Move(drawing.berth_m(block)[0], gap_m, onward)
                astride_m = drawing.boundaries_m[block] - drawing.vehicle.tail_mm / 1e3 - _SETBACK_M
                for move in (inside, Move(float(astride_m), gap_m, speed), inside):
                    recorder.travel(move)
                    recorder.wait(_SETTLE * self._frame_s)

    def faults(self, session: Session) -> None:
        """At the top speed, and at the smallest gap, where the next block's number is heard soonest."""
        drawing = self._drawing
        gap_mm, speed = min(self._settings.gaps_mm), max(self._settings.speeds_m_s)
        tones_hz = (drawing.radio.vehicle_hz,)
        for fault in injections(drawing):
            name, label = f"fault-{fault.relay}", fault.relay.replace("_", " ")
            start_m = parked_m(drawing, fault.stops[0])
            with self._powered(session, name, start_m, gap_mm, tones_hz, label=label) as recorder:
                recorder.wait(2 * self._frame_s)
                recorder.switch(label, {fault.relay: True})
                alarm_in = fault.block if fault.block in fault.stops else fault.stops[0]
                for block in fault.stops:
                    if block != fault.stops[0]:
                        recorder.travel(Move(parked_m(drawing, block), gap_mm / 1e3, speed))
                    recorder.wait((_ALARM if block == alarm_in else _SETTLE) * self._frame_s)
                    if block == alarm_in:
                        recorder.mark("alarm due")
