"""An emulated Grbl 1.1h on a serial port over TCP, built to home Z and then X, and Y on `$HY`.

Motion is a function of the virtual clock, so it goes on whoever advances that. This emulator advances it
only while a client is waiting for it.
"""

import math
import re
import sys
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from instruments.emulators.faults import ArmedFaults
from instruments.emulators.grbl.gcode import GrblError, Instruction, Modes, interpret, tidy
from instruments.emulators.grbl.mechanics import CENTRE_Y_MM, FAR_SWITCH_MM, X, Y, Z, on_a_switch, slip_mm
from instruments.emulators.grbl.planner import INSTANT_S, Planner, Vector
from instruments.emulators.grbl.settings import Settings
from instruments.emulators.loopback import HOST, Client, LoopbackServer
from instruments.emulators.world import Clock

_PARKED_MM = (-40.0, CENTRE_Y_MM, -20.0)
_PLANNER_MOVES = 15
_LINE_MAX = 79
_RECEIVE_BYTES = 128
_SLICE_S = 0.1
_STATUS_STEP_S = 0.02
_DWELL_STEP_S = 0.05  # Grbl rounds a dwell up to a multiple of this
_WATCH_S = 0.05  # of wall time, between looks for a switch that was hit on somebody else's time
_LAST_MOMENT_S = 1e-4  # before a homing move meets its switch
_LINE_END = re.compile(rb"[\r\n]")


class _Aborted(Exception):
    """A reset or an alarm ended the line that was being carried out."""


class GrblEmulator(LoopbackServer):
    """A Grbl port in front of `Axes`."""

    def __init__(self, clock: Clock, port: int = 0) -> None:
        super().__init__(port)
        self._clock = clock
        self._faults = ArmedFaults("stage-")
        self._settings = Settings()
        self._build_text = "EMU0000003"
        self._planner = Planner(np.array(_PARKED_MM))
        self._zero_mm = np.array(_PARKED_MM)  # where machine zero really is: anywhere, until homing
        self._modes = Modes()
        self._mode = "Alarm"  # or Ready, Jog, Hold, Home, or Limit, in which only a reset is heard
        self._received = bytearray()
        self._outgoing: list[str] = []
        self._aborts = 0

    @property
    def address(self) -> str:
        """A serial address, except on Windows, where pyvisa-py takes every one for a COM port's number."""
        if sys.platform == "win32":
            return f"TCPIP0::{HOST}::{self.port}::SOCKET"
        return f"ASRLsocket://{HOST}:{self.port}::INSTR"

    def inject(self, name: str, after: int = 0) -> None:
        """Arm a fault. It lets `after` moves pass, and strikes half-way through the next."""
        with self._clock.lock:
            self._faults.arm(name, after)

    def axes_mm(self, times_s: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        with self._clock.lock:
            return self._planner.positions_mm(times_s, X), self._planner.positions_mm(times_s, Z)

    def offset_mm(self) -> float | None:
        with self._clock.lock:
            y_mm = float(self._planner.positions_mm(np.array([self._clock.now_s]), Y)[0])
            at_rest = self._mode != "Home" and abs(y_mm - self._planner.target_mm[Y]) < 1e-6
            return round(y_mm - CENTRE_Y_MM, 4) if at_rest else None

    def _serve(self, client: Client) -> None:
        self._client = client
        self._received.clear()
        self._outgoing.clear()
        try:
            while True:
                self._wait_while(lambda: 0.0)
                if end := _LINE_END.search(self._received):
                    line = self._received[: end.start()].decode("latin-1")
                    del self._received[: end.end()]
                    self._answer(tidy(line))
                else:
                    self._listen(_WATCH_S if self._planner.trips else None, idle=True)
        finally:
            with self._clock.lock:
                if self._mode == "Home":
                    self._reset()

    def _answer(self, line: str) -> None:
        try:
            if len(line) > _LINE_MAX:
                raise GrblError(11)
            if line.startswith("$"):
                self._system(line)
            elif line:
                self._gcode(line)
            self._outgoing.append("ok")
        except GrblError as error:
            self._outgoing.append(str(error))
        except _Aborted:
            pass

    def _listen(self, timeout_s: float | None, *, idle: bool = False) -> None:
        """Send what is due, then take in what has come and act on its real-time bytes."""
        if self._outgoing:
            lines, self._outgoing = self._outgoing, []
            self._client.send("".join(f"{line}\r\n" for line in lines).encode("ascii"))
        data = self._client.receive(timeout_s)
        with self._clock.lock:
            self._settle()
            for byte in data:
                if byte == 0x18:
                    self._reset()
                elif self._mode == "Limit":
                    continue
                elif byte in b"?!~" or byte > 0x7F:
                    self._real_time(byte, idle)
                else:
                    self._received.append(byte)

    def _real_time(self, byte: int, idle: bool) -> None:
        now_s = self._clock.now_s
        if byte == ord("?") and self._mode != "Home":
            if idle and self._planner.moving(now_s):
                self._clock.advance(min(_STATUS_STEP_S, self._planner.end_s - now_s))
                self._settle()
            if self._mode != "Limit":
                self._outgoing.append(self._status())
        elif byte in (ord("!"), 0x85) and self._mode == "Jog":
            self._planner.hold(now_s)
            self._mode = "JogCancel"
        elif byte == ord("!") and self._mode == "Ready":
            self._planner.hold(now_s)
            self._mode = "Hold"
        elif byte == ord("~") and self._mode == "Hold" and not self._planner.moving(now_s):
            self._planner.resume(now_s)
            self._mode = "Ready"

    def _wait_while(self, remaining_s: Callable[[], float]) -> bool:
        """Let time pass until none remains and no hold is in force. False if a reset or an alarm came."""
        aborts = self._aborts
        while True:
            with self._clock.lock:
                self._settle()
                if self._aborts != aborts:
                    return False
                held = self._mode in ("Hold", "JogCancel")
                left_s = self._motion_left_s() if held else remaining_s()
                if left_s > INSTANT_S:
                    self._clock.advance(min(left_s, _SLICE_S))
                elif not held:
                    return True
            self._listen(0.0 if left_s > INSTANT_S else None)

    def _block(self, remaining_s: Callable[[], float]) -> None:
        if not self._wait_while(remaining_s):
            raise _Aborted

    def _motion_left_s(self) -> float:
        return self._planner.end_s - self._clock.now_s

    def _until_room_s(self) -> float:
        ends_s = self._planner.move_ends_s(self._clock.now_s)
        return ends_s[0] - self._clock.now_s if len(ends_s) >= _PLANNER_MOVES else 0.0

    def _settle(self) -> None:
        """Catch up with whatever has happened since the clock was last looked at."""
        if self._mode == "Home" or self._planner.moving(self._clock.now_s):
            return
        if self._planner.trips:
            self._stop_at_limit(1)
        elif self._mode in ("Jog", "JogCancel"):
            self._planner.abandon(self._clock.now_s)
            self._mode = "Ready"

    def _abort(self, mode: str) -> None:
        self._planner.abandon(self._clock.now_s)
        self._received.clear()
        self._aborts += 1
        self._mode = mode

    def _stop_at_limit(self, alarm: int) -> None:
        self._abort("Limit")
        self._outgoing += [f"ALARM:{alarm}", "[MSG:Reset to continue]"]

    def _reset(self) -> None:
        lost = self._mode == "Home" or self._planner.moving(self._clock.now_s)
        if lost:
            self._outgoing.append("ALARM:6" if self._mode == "Home" else "ALARM:3")
        self._abort("Alarm" if lost or self._mode in ("Alarm", "Limit") else "Ready")
        self._modes = Modes()
        self._outgoing += ["", "Grbl 1.1h ['$' for help]"]
        if self._mode == "Alarm":
            self._outgoing.append("[MSG:'$H'|'$X' to unlock]")

    def _state(self) -> str:
        moving = self._planner.moving(self._clock.now_s)
        names = {"Ready": "Run" if moving else "Idle", "Hold": f"Hold:{moving:d}", "JogCancel": "Jog"}
        return names.get(self._mode, self._mode)

    def _status(self) -> str:
        position_mm, speed_mm_s = self._planner.state(self._clock.now_s)
        unit_mm, digits = (25.4, 4) if self._settings[13] else (1.0, 3)
        counted = self._on_steps(position_mm - self._zero_mm) / unit_mm + 0.0
        mask = int(self._settings[10])
        fields = [
            self._state(),
            ("MPos:" if mask & 1 else "WPos:") + ",".join(f"{x:.{digits}f}" for x in counted),
        ]
        if mask & 2:
            free = _PLANNER_MOVES - len(self._planner.move_ends_s(self._clock.now_s))
            fields.append(f"Bf:{free},{max(0, _RECEIVE_BYTES - len(self._received))}")
        fields.append(f"FS:{speed_mm_s * 60 / unit_mm:.0f},0")
        if pins := "".join(name for axis, name in enumerate("XYZ") if self._pin_active(axis)):
            fields.append(f"Pn:{pins}")
        return f"<{'|'.join(fields)}>"

    def _on_steps(self, machine_mm: Vector) -> Vector:
        steps_per_mm = self._settings.steps_per_mm
        return np.rint(machine_mm * steps_per_mm) / steps_per_mm

    def _system(self, line: str) -> None:
        with self._clock.lock:
            state = self._state()
        if line == "$":
            self._outgoing.append("[HLP:$$ $# $G $I $N $x=val $J=line $X $H ~ ! ? ctrl-x]")
        elif line == "$G":
            self._outgoing.append(self._modes.report())
        elif line.startswith("$J=") and state in ("Idle", "Jog"):
            self._move(interpret(line[3:], self._modes, jog=True), jog=True)
        elif line == "$X":
            if state == "Alarm":
                self._mode = "Ready"
                self._outgoing.append("[MSG:Caution: Unlocked]")
        elif state not in ("Idle", "Alarm") or line.startswith("$J="):
            raise GrblError(8)
        elif line == "$$":
            self._outgoing += self._settings.listing()
        elif line == "$I":
            self._outgoing += [
                f"[VER:1.1h.20190825:{self._build_text}]",
                f"[OPT:VH,{_PLANNER_MOVES},{_RECEIVE_BYTES}]",
            ]
        elif line.startswith("$I="):
            self._build_text = line[3:]  # like every line, it has lost its spaces and its lower case
        elif line == "$#":
            self._outgoing += [f"[{name}:0.000,0.000,0.000]" for name in ("G54", "G28", "G30", "G92")]
        elif line == "$N":
            self._outgoing += ["$N0=", "$N1="]
        elif line == "$H":
            self._home((Z, X))
        elif line in ("$HX", "$HY", "$HZ"):
            self._home(("XYZ".index(line[2]),))
        else:
            self._settings.store(line)

    def _home(self, axes: tuple[int, ...]) -> None:
        settings = self._settings
        if not settings[22]:
            raise GrblError(5)
        self._mode = "Home"
        seek_mm_s, locate_mm_s, pull_off_mm = settings[25] / 60, settings[24] / 60, settings[27]
        for axis in axes:
            for search_mm, speed_mm_s in (
                (1.5 * settings[130 + axis], seek_mm_s),
                (5 * pull_off_mm, locate_mm_s),
            ):
                self._touch_switch(axis, search_mm, speed_mm_s)
            self._zero_mm[axis] = self._planner.target_mm[axis] + pull_off_mm
        self._mode = "Ready"

    def _touch_switch(self, axis: int, search_mm: float, speed_mm_s: float) -> None:
        """Move up the axis until its limit pin is active, stop without braking, and pull off."""
        settings = self._settings
        if not self._pin_active(axis):
            away_mm = -self._planner.target_mm[axis]
            if not 0 < away_mm < search_mm:
                self._nudge(axis, search_mm, speed_mm_s)
                self._block(self._motion_left_s)
                self._fail_homing(9)
            self._nudge(axis, search_mm, speed_mm_s, trip_at=away_mm / search_mm)
            self._block(lambda: self._motion_left_s() - _LAST_MOMENT_S)
        # A reset waits until the pull-off is over, as nobody could push an emulated carriage off its switch.
        with self._clock.lock:
            _, arrival_mm_s = self._planner.state(self._clock.now_s)
            self._finish_motion()
            self._nudge(axis, slip_mm(axis, arrival_mm_s), arrival_mm_s)
            self._finish_motion(settings[26] / 1e3)
            self._nudge(axis, -settings[27], settings[25] / 60)
            self._finish_motion(settings[26] / 1e3)
        if self._pin_active(axis):
            self._fail_homing(8)

    def _nudge(self, axis: int, by_mm: float, speed_mm_s: float, trip_at: float | None = None) -> None:
        with self._clock.lock:
            target_mm = self._planner.target_mm.copy()
            target_mm[axis] += by_mm
            self._planner.add(self._clock.now_s, target_mm, speed_mm_s, self._settings.dynamics, trip_at)

    def _finish_motion(self, pause_s: float = 0.0) -> None:
        if (seconds := max(0.0, self._motion_left_s()) + pause_s) > 0:
            self._clock.advance(seconds)
        self._planner.abandon(self._clock.now_s)

    def _fail_homing(self, alarm: int) -> None:
        with self._clock.lock:
            self._outgoing += [f"ALARM:{alarm}", "ok"]
            self._mode = "Alarm"
            self._reset()
        raise _Aborted

    def _pin_active(self, axis: int) -> bool:
        """The switches are normally closed: that wiring needs `$5=1`."""
        with self._clock.lock:
            position_mm, _ = self._planner.state(self._clock.now_s)
        return on_a_switch(axis, position_mm[axis]) == bool(self._settings[5])

    def _gcode(self, line: str) -> None:
        if self._mode in ("Alarm", "Jog"):
            raise GrblError(9)
        instruction = interpret(line, self._modes)
        self._modes = instruction.modes
        if instruction.dwell_s is not None:
            self._block(self._motion_left_s)
            end_s = (
                self._clock.now_s + math.ceil(round(instruction.dwell_s / _DWELL_STEP_S, 6)) * _DWELL_STEP_S
            )
            self._block(lambda: end_s - self._clock.now_s)
        self._move(instruction, jog=False)

    def _move(self, instruction: Instruction, *, jog: bool) -> None:
        if not instruction.axes_mm:
            return
        self._block(self._until_room_s)
        machine_mm = self._planner.target_mm - self._zero_mm
        for axis, value_mm in instruction.axes_mm.items():
            machine_mm[axis] = value_mm + (machine_mm[axis] if instruction.relative else 0.0)
        if self._settings[20] and np.any(
            (machine_mm > 1e-9) | (machine_mm < -self._settings.travel_mm - 1e-9)
        ):
            if jog:
                raise GrblError(15)
            self._exceed_soft_limit()
        modes = instruction.modes
        speed_mm_s = math.inf if modes.rapid else max(modes.feed_mm_min, 1.0) / 60
        target_mm = self._on_steps(machine_mm) + self._zero_mm
        with self._clock.lock:
            self._settle()
            if self._mode == "Limit":
                raise _Aborted
            trip_at = self._trip_at(self._planner.target_mm, target_mm)
            self._planner.add(self._clock.now_s, target_mm, speed_mm_s, self._settings.dynamics, trip_at)
            self._mode = "Jog" if jog else "Ready"

    def _exceed_soft_limit(self) -> None:
        with self._clock.lock:
            self._planner.hold(self._clock.now_s)
        self._block(self._motion_left_s)
        with self._clock.lock:
            self._stop_at_limit(2)
        raise _Aborted

    def _trip_at(self, origin_mm: Vector, target_mm: Vector) -> float | None:
        """The fraction of a move at which a limit switch closes, if one does."""
        if np.allclose(origin_mm, target_mm, rtol=0.0, atol=1e-6):
            return None
        if self._faults.strike(["stage-limit"]):
            return 0.5
        reached_mm = np.clip(target_mm, FAR_SWITCH_MM, 0.0)
        fractions = [
            float((reached_mm[axis] - origin_mm[axis]) / (target_mm[axis] - origin_mm[axis]))
            for axis in (X, Y, Z)
            if reached_mm[axis] != target_mm[axis] != origin_mm[axis]
        ]
        return max(0.0, min(fractions)) if fractions and self._settings[21] else None
