"""The steps of `point-code`, one to a module, and the way in which both make a pass."""

from itertools import groupby
from typing import Any

import numpy as np

from fixtures.physics.field import Floats
from fixtures.systems.point_code import Drawing
from instruments.roles import CarriageLimits, Move
from procedures.acquisition.equaliser import play_equalised
from procedures.acquisition.recorder import Listen, range_for
from procedures.acquisition.session import Session
from procedures.decoders import dpsk
from procedures.framework.track import SystemStep, out_of_reach, require_top_speed, wired_roles
from procedures.systems.point_code import motion, stimulus
from procedures.systems.point_code.settings import (
    Pass,
    Settings,
    ends_m,
    planned_speeds_m_s,
    sample_rate_hz,
    schedule,
)

_WARM_UP_S = 0.1  # for the DUT's receiver, before each pass
_LINE_RATE_HZ = 10e3


class PointCodeStep(SystemStep[Settings, Drawing]):
    def __post_init__(self) -> None:
        self.requires = wired_roles(self.drawing)

    def passes(self, *, judging_data: bool) -> list[Pass]:
        return [each for each in schedule(self.settings, self.drawing) if each.judges_data == judging_data]

    def make(self, bench: Session, passes: list[Pass]) -> None:
        """Make each pass from whichever end is nearer the carriage.

        The first of an odd number goes forward, so that the last ends near home and parking is short.
        """
        drawing, every = self.drawing, schedule(self.settings, self.drawing)
        for phases, alike in groupby(passes, lambda each: each.phases):
            first, second = stimulus.waveforms(drawing, phases, self.settings.drive_v)
            play_equalised(bench, first, second, (drawing.f1_hz, drawing.f2_hz), sample_rate_hz(drawing))
            for each in alike:
                direction, (start_m, end_m), gap_m = "forward", ends_m(drawing), each.gap_mm / 1e3
                must_go_forward = each == every[0] and len(every) % 2
                if bench.position_m >= (start_m + end_m) / 2 and not must_go_forward:
                    direction, start_m, end_m = "back", end_m, start_m
                notes: dict[str, Any] = {
                    "direction": direction,
                    "phases": phases,
                    "judges_data": each.judges_data,
                }
                moves = [Move(end_m, gap_m, self.settings.data_speed_m_s)]
                if each.turn is not None:
                    cruising, means = self.speeds_m_s(direction, each.turn, bench.limits)
                    stops_m = [*motion.crossings_m(drawing, direction)[1:-1].tolist(), end_m]
                    changes = np.flatnonzero(np.diff(cruising, append=0))
                    moves = [Move(stops_m[index], gap_m, float(cruising[index])) for index in changes]
                    notes |= {"means_m_s": means.tolist(), "as_driven": True}
                self._capture(bench, each.name, start_m, moves, **notes)

    def speeds_m_s(self, direction: str, turn: int, limits: CarriageLimits) -> tuple[Floats, Floats]:
        """For each interval of a stepped pass, the speed to ask for and the mean that this carriage will make."""
        lengths_m = np.abs(np.diff(motion.crossings_m(self.drawing, direction)))
        planned = planned_speeds_m_s(self.settings, self.drawing, direction, turn)
        return motion.cruising_speeds_m_s(lengths_m, planned, limits)

    def require_speeds(self, limits: CarriageLimits) -> None:
        """Raise RigError unless the data passes can reach their speed, and the stepped ones half of theirs.

        Any slower, and a sound receiver's delays, which are partly a distance, would outgrow their limits in time.
        """
        settings, (start_m, end_m), turns = (
            self.settings,
            ends_m(self.drawing),
            range(motion.turns(self.drawing)),
        )
        require_top_speed(settings.data_speed_m_s, limits, end_m - start_m, "data_speed_m_s")
        most_m_s = min(
            max(self.speeds_m_s(way, n, limits)[1].max() for n in turns) for way in ("forward", "back")
        )
        if most_m_s < settings.top_speed_m_s / 2:
            raise out_of_reach(
                settings.top_speed_m_s, most_m_s, "within the code's intervals", "top_speed_m_s"
            )

    def _capture(self, bench: Session, name: str, start_m: float, moves: list[Move], **notes: Any) -> None:
        """Set and reset the DUT's receiver, where its relays are wired, and capture the moves from `start_m`."""
        gap_m, resets = moves[0].gap_m, "reset" in self.drawing.wiring.relays
        bench.goto(start_m, gap_m)
        relays = {relay: each == notes["phases"] for each, relay in self.drawing.phase_relays.items()}
        if relays := relays | ({"reset": True} if resets else {}):
            bench.switch(relays)
        with bench.capture(name, self._listen(gap_m), gap_mm=round(gap_m * 1e3, 6), **notes) as recorder:
            recorder.wait(_WARM_UP_S)
            if resets:
                recorder.switch("reset released", {"reset": False})
            recorder.mark("set off")
            recorder.travel(*moves)

    def _listen(self, gap_m: float) -> Listen:
        drawing, along_m = self.drawing, np.arange(*ends_m(self.drawing), 0.02)
        peak_v = stimulus.carrier_v(drawing, self.settings.drive_v) * sum(
            abs(drawing.volts_per_henry(line, drawing.f2_hz))
            * float(np.abs(drawing.antenna.coupling(line).exact(along_m, gap_m)).max())
            for line in (drawing.line, drawing.data_line)
        )
        return Listen(
            # Twice the drawn peak, so that noise or a wrong gain fails the DUT rather than clips.
            dict.fromkeys(drawing.signals, range_for(2 * peak_v)),
            (drawing.f1_hz, drawing.f2_hz),
            dpsk.half_width_hz(drawing.baud),
            sample_rate_hz(drawing),
            lines=bool(drawing.wiring.clocked),
            slow_rate_hz=_LINE_RATE_HZ,
        )
