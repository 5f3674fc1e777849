"""A carriage moved by Grbl 1.1: X runs along the track, Z sets the gap, and Y, if fitted, the sideways offset."""

import math
import re
import threading
from collections.abc import Sequence

from instruments.drivers.grbl.geometry import CarriageGeometry
from instruments.drivers.grbl.session import GrblSession, Status
from instruments.drivers.grbl.settings import Axis, X, Y, Z, parse_settings, settings_problems
from instruments.drivers.visa.link import VisaLink
from instruments.errors import RigError
from instruments.phrases import joined, say
from instruments.roles import Carriage, CarriageLimits, Identity, Move

__all__ = ["CarriageGeometry", "open_carriage"]

_BAUD = 115200
_LEGS_MAX = 12  # Grbl's planner holds 15
_SPEED_MIN_M_S = 1e-3 / 60  # Grbl raises slower feeds to this
_SLACK_M = 1e-9
_DWELL_STEP_S = 0.05
_TIME_MARGIN = 1.5


def open_carriage(
    address: str,
    geometry: CarriageGeometry,
    *,
    timeout_s: float = 2.0,
    cancel: threading.Event | None = None,
    visa_library: str = "@py",
) -> Carriage:
    """Stop whatever the controller was doing and verify its settings. It must be homed before it moves."""
    session = GrblSession(VisaLink(address, timeout_s, visa_library, _BAUD), cancel)
    try:
        session.halt()
        settings = parse_settings(session.command("$$"))
        sideways = geometry.home_offset_m is not None
        if problems := settings_problems(settings, (X, Y, Z) if sideways else (X, Z)):
            raise session.failure(joined([say("has settings that the rig cannot use:"), *problems], "\n  "))
        identity = _identity(session.command("$I"), session.version)
        y = Axis.of(settings, Y) if sideways else None
        return GrblCarriage(session, identity, geometry, Axis.of(settings, X), Axis.of(settings, Z), y)
    except BaseException:
        session.drop()
        raise


def _identity(build_info: Sequence[str], version: str) -> Identity:
    """Grbl has no serial number, so the text stored with `$I=` stands for one."""
    match = re.search(r"\[VER:([^:\]]*):([^\]]*)\]", "".join(build_info))
    firmware, serial = match.groups() if match else (version, "")
    return Identity("Grbl", "Grbl", serial, firmware, emulated=serial.startswith("EMU"))


class GrblCarriage:
    """The `Carriage` role, and with `y` a `SidewaysCarriage`."""

    def __init__(
        self,
        session: GrblSession,
        identity: Identity,
        geometry: CarriageGeometry,
        x: Axis,
        z: Axis,
        y: Axis | None = None,
    ) -> None:
        self._session = session
        self._identity = identity
        self._geometry = geometry
        self._axes, self._y = (x, z), y
        side_m = geometry.home_offset_m or 0.0
        position_m, gap_m = geometry.home_position_m, geometry.home_gap_m
        # The switches close at machine zero, so travel ends a pull-off short of it.
        self._limits = CarriageLimits(
            position_m=(round(position_m - x.travel_m, 9), round(position_m - x.pull_off_m, 9)),
            gap_m=(max(geometry.gap_min_m, round(gap_m - z.travel_m, 9)), round(gap_m - z.pull_off_m, 9)),
            speed_max_m_s=x.speed_max_m_s,
            acceleration_m_s2=x.acceleration_m_s2,
            gap_speed_max_m_s=z.speed_max_m_s,
            gap_acceleration_m_s2=z.acceleration_m_s2,
            step_m=1 / x.steps_per_m,
            offset_m=(round(side_m - y.travel_m, 9), round(side_m - y.pull_off_m, 9)) if y else None,
        )
        self._lock = threading.RLock()
        self._closed = False
        self._target_m = (0.0, 0.0)  # machine X and Z at the end of the queue
        self._queued_s = 0.0

    @property
    def identity(self) -> Identity:
        return self._identity

    @property
    def limits(self) -> CarriageLimits:
        return self._limits

    def home(self) -> None:
        with self._lock:
            self._require_open()
            if self._queued_s or not self._session.in_step:
                self.stop()
            self._session.homed = False
            if pressed := self._session.status().pressed:
                # Grbl would take a far switch for the home switch, and pull off further into the stop.
                raise self._session.failure(
                    say(
                        "cannot home while a limit switch is pressed on {pressed}. Cut the motors' power "
                        "and move the carriage clear by hand. If no switch is pressed, check their wiring "
                        "and $5: normally closed switches need $5=1, and the unused Y pin linked to "
                        "ground.",
                        pressed=" and ".join(pressed),
                    )
                )
            self._session.command("$H", _TIME_MARGIN * sum(axis.homing_s for axis in self._axes))
            self._target_m = self._machine_m(self._session.status())
            if any(
                abs(machine_m + axis.pull_off_m) > 1 / axis.steps_per_m + 1e-6
                for machine_m, axis in zip(self._target_m, self._axes, strict=True)
            ):
                x_m, z_m = self._target_m
                raise self._session.failure(
                    say(
                        "ended homing at X {x_mm:.3f}, Z {z_mm:.3f} mm instead of one pull-off ($27) "
                        "below zero. Build Grbl to home Z and then X, without HOMING_FORCE_SET_ORIGIN.",
                        x_mm=x_m * 1000.0,
                        z_mm=z_m * 1000.0,
                    )
                )
            if self._y:
                self._session.command("$HY", _TIME_MARGIN * self._y.homing_s)
            self._session.homed = True
            if self._y:
                self.shift(0.0)

    def shift(self, offset_m: float) -> None:
        with self._lock:
            self._require_homed()
            y, span_m, home_m = self._y, self._limits.offset_m, self._geometry.home_offset_m
            if y is None or span_m is None or home_m is None:
                raise self._refusal(say("has no sideways axis"))
            y_m = self._on_step_m(say("sideways offset"), offset_m, span_m, home_m, y)
            self._queued_s += y.travel_m / y.speed_max_m_s + y.speed_max_m_s / y.acceleration_m_s2
            self._session.command(f"G21G90G53G0Y{y_m * 1e3:.4f}", _TIME_MARGIN * self._queued_s)
            self.wait()

    def start(self, legs: Sequence[Move]) -> None:
        with self._lock:
            self._require_homed()
            if len(legs) > _LEGS_MAX:
                raise self._refusal(
                    say(
                        "takes at most {legs_max} legs at once, not {count}",
                        legs_max=_LEGS_MAX,
                        count=len(legs),
                    )
                )
            moves = []
            origin_m = self._target_m
            for leg in legs:
                target_m = self._checked_target_m(leg)
                moves.append((target_m, leg.speed_m_s, self._checked_duration_s(origin_m, target_m, leg)))
                origin_m = target_m
            for (x_m, z_m), speed_m_s, duration_s in moves:
                line = f"G21G90G94G53G1X{x_m * 1e3:.4f}Z{z_m * 1e3:.4f}F{speed_m_s * 60e3:.3f}"
                self._queued_s += duration_s
                self._session.command(line, _TIME_MARGIN * self._queued_s)
                self._target_m = (x_m, z_m)

    def wait(self, dwell_s: float = 0.0) -> None:
        with self._lock:
            self._require_homed()
            if not 0 <= dwell_s < math.inf:
                raise self._refusal(say("cannot dwell for {dwell_s:g} s", dwell_s=dwell_s))
            busy_s = _TIME_MARGIN * (self._queued_s + dwell_s + _DWELL_STEP_S)
            self._session.command(f"G4P{math.ceil(round(dwell_s * 1e3, 6)) / 1e3:.3f}", busy_s)
            self._queued_s = 0.0

    def where(self) -> tuple[float, float]:
        with self._lock:
            self._require_homed()
            x_m, z_m = self._machine_m(self._session.status())
            return round(self._geometry.home_position_m + x_m, 9), round(self._geometry.home_gap_m + z_m, 9)

    def stop(self) -> None:
        """Safe from any thread: a wait in another one ends with `Cancelled`."""
        self._session.interrupt.set()
        with self._lock:
            self._session.interrupt.clear()
            self._require_open()
            try:
                status = self._session.halt()
            except RigError:
                status = self._session.halt()  # over a new connection
            self._queued_s = 0.0
            self._target_m = self._machine_m(status)

    def close(self) -> None:
        self._session.interrupt.set()
        with self._lock:
            if self._closed:
                return
            try:
                if self._queued_s or not self._session.in_step:
                    self.stop()
            finally:
                self._closed = True
                self._session.drop()

    def _require_open(self) -> None:
        if self._closed:
            raise self._session.failure(say("has been closed. Open it again to use it."))

    def _require_homed(self) -> None:
        self._require_open()
        if self._session.homed and not self._session.in_step:
            self.stop()
        if not self._session.homed:
            raise self._session.failure(
                say(
                    "does not know its position: it has not been homed since it was opened or last "
                    "failed. Home it first."
                )
            )

    def _machine_m(self, status: Status) -> tuple[float, float]:
        if status.machine_m is None:
            raise self._session.failure(say("answered '?' without a machine position. Send $10=1."))
        return status.machine_m

    def _checked_target_m(self, leg: Move) -> tuple[float, float]:
        x, z = self._axes
        return (
            self._on_step_m(
                "position", leg.position_m, self._limits.position_m, self._geometry.home_position_m, x
            ),
            self._on_step_m("gap", leg.gap_m, self._limits.gap_m, self._geometry.home_gap_m, z),
        )

    def _on_step_m(
        self, name: str, value_m: float, span_m: tuple[float, float], home_m: float, axis: Axis
    ) -> float:
        """The machine coordinate of the nearest whole step that lies within the limits."""
        low_m, high_m = span_m[0] - _SLACK_M, span_m[1] + _SLACK_M
        if not low_m <= value_m <= high_m:
            raise self._refusal(
                say(
                    "cannot go to a {name} of {value_mm:g} mm: its limits are {span_mm:g} to {span_mm2:g} mm",
                    name=name,
                    value_mm=value_m * 1000.0,
                    span_mm=span_m[0] * 1000.0,
                    span_mm2=span_m[1] * 1000.0,
                )
            )
        lowest = math.ceil((low_m - home_m) * axis.steps_per_m)
        highest = math.floor((high_m - home_m) * axis.steps_per_m)
        return min(max(round((value_m - home_m) * axis.steps_per_m), lowest), highest) / axis.steps_per_m

    def _checked_duration_s(
        self, origin_m: tuple[float, float], target_m: tuple[float, float], leg: Move
    ) -> float:
        """The time from rest to rest. Too fast a leg is refused, as Grbl would slow it silently."""
        if not _SPEED_MIN_M_S <= leg.speed_m_s <= math.hypot(*(axis.speed_max_m_s for axis in self._axes)):
            raise self._refusal(
                say(
                    "cannot move at {speed_m_s:g} m/s: its limits are {speed_min_m_s:.2g} to "
                    "{speed_max_m_s:g} m/s",
                    speed_m_s=leg.speed_m_s,
                    speed_min_m_s=_SPEED_MIN_M_S,
                    speed_max_m_s=self._limits.speed_max_m_s,
                )
            )
        length_m = math.dist(origin_m, target_m)
        ramp_s = 0.0
        for name, axis, start_m, end_m in zip(
            ("position", "gap"), self._axes, origin_m, target_m, strict=True
        ):
            if abs(end_m - start_m) * axis.steps_per_m < 1.5:
                continue
            speed_m_s = leg.speed_m_s * abs(end_m - start_m) / length_m
            if speed_m_s > axis.speed_max_m_s * 1.001:
                raise self._refusal(
                    say(
                        "cannot change its {name} at {speed_m_s:g} m/s: its limit is {speed_max_m_s:g} m/s",
                        name=name,
                        speed_m_s=speed_m_s,
                        speed_max_m_s=axis.speed_max_m_s,
                    )
                )
            ramp_s = max(ramp_s, speed_m_s / axis.acceleration_m_s2)
        return length_m / leg.speed_m_s + ramp_s

    def _refusal(self, what: str) -> RigError:
        return self._session.failure(
            say("{what}. Change the plan, the fixture or the bench file.", what=what)
        )
