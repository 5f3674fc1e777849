"""The rig proves itself before it judges a unit. A failure here is ERROR, never FAIL."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from fixtures.files.fixture import Fixture
from instruments.errors import RigError
from instruments.roles import Sine
from procedures.acquisition.bench import LOOPBACK_RELAY, Bench
from procedures.acquisition.capture import Capture
from procedures.acquisition.recorder import RANGES_V, Listen
from procedures.acquisition.session import Session, bare_fixture
from procedures.framework.step import Step, StepData, StepResult
from procedures.framework.system import BenchRequirements
from procedures.metrology.accuracy import BenchAccuracy
from procedures.metrology.measurement import Limit, MeasuredValue, MeasurementSpec
from procedures.metrology.verdicts import apply_limits
from procedures.metrology.worst_case import largest
from reports.phrases import both, joined, say
from reports.record import Measurement, Omission
from reports.roles import role_name

NAME = "self-test"
_DRIVE_V, _RANGE_V, _BANDWIDTH_HZ, _LISTEN_S = 3.0, 5.0, 1e3, 0.04

_LOOP = say(
    "Check the loop-back relay and that input's cable; if they are sound, have the DAQ and generator "
    "calibrated."
)
_LOOP_ROLES = ("generator", "digitizer", "switchboard")
_CHECKS = {
    "gain": (MeasurementSpec("loopback_gain_error_db", say("Loop-back gain error"), "dB"), _LOOP),
    "match": (MeasurementSpec("loopback_gain_spread_db", say("Gain difference between inputs"), "dB"), _LOOP),
    "phase": (
        MeasurementSpec("loopback_phase_spread_deg", say("Phase difference between inputs"), "°"),
        _LOOP,
    ),
    "clock": (
        MeasurementSpec("clock_offset_ppm", say("Generator's clock against the DAQ's"), "ppm"),
        say("Check that neither is locked to a wrong external reference, then have both calibrated."),
    ),
    "noise": (
        MeasurementSpec("noise_floor_uv_rthz", say("Noise floor"), "µV/√Hz"),
        say("Check the cables' screens and earthing, and keep the motor cables away from them."),
    ),
    "distortion": (
        MeasurementSpec("distortion_dbc", say("Strongest harmonic"), "dBc"),
        say("Look for a loose or corroded contact, then have the generator checked."),
    ),
    "relays": (
        MeasurementSpec("relay_readback_errors", say("Relay contacts in the wrong state")),
        say("Check that relay and its read-back wire; `looprig doctor --wiring` steps through them."),
    ),
    "encoder": (
        MeasurementSpec("encoder_following_mm", say("Encoder against motor steps"), "mm"),
        say("Check the encoder's head and the belt."),
    ),
}


class SelfTest(Step):
    """Proves the inputs, carriers and relays that these fixtures use. Its results are the rig's, not the DUT's.

    It requires no role of its own: it proves as much as the open instruments allow, and `omissions` names the rest.
    """

    title = say("Self-test")

    def __init__(self, procedures: Sequence[tuple[Fixture, BenchRequirements]]) -> None:
        self._channels = sorted({n for fixture, _ in procedures for n in fixture.wiring.analog.values()})
        self._relays = sorted({n for fixture, _ in procedures for n in fixture.wiring.relays.values()})
        self._carriers_hz = sorted({hz for _, needs in procedures for hz in needs.carriers_hz})
        self._far_m = min((needs.position_m[0] for _, needs in procedures), default=0.0)  # away from home
        self.captures = len(self._carriers_hz)

    def _provable(self, bench: Bench) -> list[str]:
        looped = self._channels and self._carriers_hz and all(role in bench for role in _LOOP_ROLES)
        can = {"relays": "switchboard" in bench, "encoder": "carriage" in bench and "encoder" in bench}
        return [key for key in _CHECKS if can.get(key, looped)]

    def checks(self, bench: Bench) -> list[tuple[MeasurementSpec, Limit]]:
        limits = _limits(bench.tolerances)
        return [(_CHECKS[key][0], Limit(high=limits[key])) for key in self._provable(bench)]

    def acquire(self, bench: Session) -> None:
        refuse_failures(self.prove(bench))

    def evaluate(self, data: StepData) -> StepResult:
        return StepResult({})

    def prove(self, session: Session) -> list[Measurement]:
        """Measure the rig. `refuse_failures` says whether it may be used."""
        session.fixture = bare_fixture("Loop-back", self._channels)
        found: dict[str, list[MeasuredValue]] = {key: [] for key in self._provable(session.bench)}
        if "relays" in found:
            found["relays"].append(_prove_relays(session, self._relays_of(session.bench)))
        if "carriage" in session.bench and not session.homed:
            session.home()
        if "encoder" in found:
            found["encoder"].append(self._prove_encoder(session))
        if "gain" in found:
            for key, value in self._prove_inputs(session):
                found[key].append(value)
        session.rest()
        results = (
            apply_limits(NAME, spec, largest(values), limit, "simple")
            for (spec, limit), values in zip(self.checks(session.bench), found.values(), strict=True)
        )
        # These are checks against fixed limits, with no budget of their own.
        return [result.model_copy(update={"uncertainty": None}) for result in results]

    def _relays_of(self, bench: Bench) -> list[int]:
        return [LOOPBACK_RELAY] * (LOOPBACK_RELAY in bench.switchboard.relays) + self._relays

    def _prove_encoder(self, session: Session) -> MeasuredValue:
        low_m, high_m = session.limits.position_m
        far_m = min(max(self._far_m, low_m), high_m)
        session.goto(far_m, session.gap_m)
        apart_m = session.zero_m + session.bench.encoder.travel_m() - session.bench.carriage.where()[0]
        return MeasuredValue(
            abs(apart_m) * 1e3, where=say("after {zero_m:.2f} m", zero_m=session.zero_m - far_m)
        )

    def _prove_inputs(self, session: Session) -> Iterator[tuple[str, MeasuredValue]]:
        session.bench.switchboard.switch({LOOPBACK_RELAY: True})
        for carrier_hz in self._carriers_hz:
            rate_hz = min(session.bench.digitizer.rate_max_hz, max(250e3, 7 * carrier_hz))
            tones_hz = tuple(n * carrier_hz for n in (1, 2, 3) if n == 1 or n * carrier_hz < 0.47 * rate_hz)
            session.play(Sine(carrier_hz, _DRIVE_V))
            signals = dict.fromkeys(session.fixture.wiring.analog, _RANGE_V)
            listen = Listen(signals, tones_hz, min(_BANDWIDTH_HZ, carrier_hz / 5), rate_hz)
            with session.capture(f"loop-back {carrier_hz:.10g} Hz", listen) as recorder:
                recorder.wait(_LISTEN_S * _BANDWIDTH_HZ / listen.bandwidth_hz)
            yield from _loopback(recorder.capture)
        # Each input range has its own gain, so the others are proved too, at the last and highest carrier.
        for range_v in (each for each in RANGES_V if each != _RANGE_V):
            drive = Sine(carrier_hz, min(_DRIVE_V, _DRIVE_V * range_v / _RANGE_V))
            ranged = replace(listen, signals=dict.fromkeys(signals, range_v), tones_hz=(carrier_hz,))
            capture = session.hear_generator(drive, ranged, _LISTEN_S * _BANDWIDTH_HZ / listen.bandwidth_hz)
            for key, value in _loopback(capture, drive.amplitude_v):
                if key in ("gain", "match", "phase"):
                    yield (
                        key,
                        replace(
                            value,
                            where=say(
                                "{where}, on the ±{range_v:g} V range", where=value.where, range_v=range_v
                            ),
                        ),
                    )


def _either(roles: Sequence[str]) -> str:
    first, *rest = roles
    return (
        say("{first} or {second}", first=role_name(first), second=_either(rest)) if rest else role_name(first)
    )


def omissions(roles: Collection[str], results: Sequence[Measurement]) -> list[Omission]:
    """The checks that a run with these roles open should have had, and that are not among its `results`."""
    made = {each.name for each in results}
    analog = both(
        say("the {role}", role=role_name(role)) for role in ("generator", "digitizer") if role in roles
    )
    lacking = [role for role in _LOOP_ROLES if role not in roles]
    no_loop = (
        say("the plan uses no {lacking}", lacking=_either(lacking))
        if lacking
        else say("no procedure names a carrier and inputs")
    )
    unrun = say("the plan has no procedure, and so no self-test")
    no_encoder = (
        unrun if "encoder" in roles else say("no encoder was in use, so positions are the motor's own count")
    )
    wanted = (
        ("gain", analog, say("Loop-back check of {analog}", analog=analog), no_loop),
        ("relays", "switchboard" in roles, say("Check of each relay alone"), unrun),
        ("encoder", "carriage" in roles, say("Check of the carriage against an encoder"), no_encoder),
        (
            "encoder",
            "encoder" in roles and "carriage" not in roles,
            say("Check of the encoder"),
            say("no carriage was in use"),
        ),
    )
    return [
        Omission(procedure=NAME, what=what, why=why)
        for key, applies, what, why in wanted
        if applies and _CHECKS[key][0].name not in made
    ]


def refuse_failures(results: Sequence[Measurement]) -> None:
    advice = {quantity.name: fix for quantity, fix in _CHECKS.values()}
    problems = [
        say(
            "{title}: {which} ({where}; limit {high:g}). {advice}",
            title=m.title,
            which=say("nothing measured") if m.value is None else f"{m.value:.4g} {m.unit}".strip(),
            where=m.where,
            high=m.high,
            advice=advice[m.name],
        )
        for m in results
        if m.verdict != "PASS"
    ]
    if problems:
        raise RigError(
            joined([say("The rig failed its self-test, so the unit was not judged."), *problems], "\n")
        )


def _limits(tolerances: BenchAccuracy) -> dict[str, float]:
    """What two sound instruments can differ by, and a little for the noise in the check itself."""
    return {
        "gain": round(tolerances.generator_db + tolerances.gain_db + 0.002, 6),
        "match": round(2 * tolerances.gain_db + 0.002, 6),
        "phase": round(2 * tolerances.phase_deg + 0.01, 6),
        "clock": tolerances.timebase_ppm + 2,
        "noise": tolerances.noise_uv_rthz,
        "distortion": tolerances.distortion_dbc,
        "relays": 0,
        "encoder": tolerances.following_mm,
    }


def _prove_relays(session: Session, relays: Sequence[int]) -> MeasuredValue:
    """Each relay moves alone, with the generator off. One that does not follow its coil raises."""
    board = session.bench.switchboard
    wrong = []
    for relay in relays:
        session.check_abort()
        board.switch({other: other == relay for other in relays})
        wrong += [
            say("relay {n} with relay {relay} on", n=n, relay=relay)
            for n, on in board.contacts().items()
            if on != (n == relay)
        ]
    board.release_all()
    return MeasuredValue(
        len(wrong), where=joined(wrong[:3], "; ") or say("{count} exercised", count=len(relays))
    )


def _loopback(capture: Capture, drive_v: float = _DRIVE_V) -> Iterator[tuple[str, MeasuredValue]]:
    phasors = capture.phasors.astype(np.complex128)
    carrier_hz, time_s = capture.tones_hz[0], capture.time_s
    loudest = phasors[np.argmax(np.abs(phasors[:, 0]).mean(axis=1)), 0]
    drift_rad_s = np.polyfit(time_s, np.unwrap(np.angle(loudest)), 1)[0]
    steady = phasors * np.exp(-1j * drift_rad_s * np.outer(np.array(capture.tones_hz) / carrier_hz, time_s))
    mean = steady.mean(axis=2)
    level_db = 20 * np.log10(np.maximum(np.abs(mean), 1e-12) / drive_v)
    phase_deg = np.degrees(np.angle(mean[:, 0] * np.conj(mean[0, 0])))
    at = f"{carrier_hz / 1e3:g} kHz"

    def worst(values: np.typing.NDArray[np.float64]) -> MeasuredValue:
        return MeasuredValue(
            float(values.max()),
            where=say("{signals} at {at}", signals=capture.signals[int(values.argmax())], at=at),
        )

    def spread(values: np.typing.NDArray[np.float64]) -> MeasuredValue:
        ends = both(capture.signals[int(index)] for index in (values.argmin(), values.argmax()))
        return MeasuredValue(float(np.ptp(values)), where=say("{ends} at {at}", ends=ends, at=at))

    yield "gain", worst(np.abs(level_db[:, 0]))
    yield "match", spread(level_db[:, 0])
    yield "phase", spread(phase_deg)
    yield (
        "clock",
        MeasuredValue(abs(drift_rad_s) / (2 * np.pi * carrier_hz) * 1e6, where=say("at {at}", at=at)),
    )
    # Noise of one-sided density e gives peak phasors a variance of 2·e²·B.
    yield "noise", worst(1e6 * steady[:, 0].std(axis=1) / np.sqrt(2 * capture.noise_bandwidth_hz))
    if len(capture.tones_hz) > 1:
        yield "distortion", worst(level_db[:, 1:].max(axis=1) - level_db[:, 0])
