"""Passes too fast for the carriage. The measured coupling is played through the antenna, which stands still."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fixtures.physics.field import Floats
from instruments.roles import Move
from procedures.acquisition.capture import Capture
from procedures.acquisition.session import Session
from procedures.decoders.phase_tracking import strongest_line
from procedures.framework.conditions import conditions, listed
from procedures.framework.plotting import Rows
from procedures.framework.step import StepData, StepResult
from procedures.metrology import terms
from procedures.systems.speed import dut_outputs, plots, stimulus
from procedures.systems.speed.config import SETTLE_S, Config
from procedures.systems.speed.coupling_map import POINTS, CouplingMap, coupling_map, length_m, strongest_m
from procedures.systems.speed.decoding import DecodedPass, decode, line_budget_pct, way
from procedures.systems.speed.dut_outputs import SCATTER, SIMULATED
from procedures.systems.speed.settings import Setup
from procedures.systems.speed.steps import SpeedStep
from reports.phrases import say

_RECOVERY_S = 0.1  # the least time that the DUT is given between one simulated section and the next
_OUTPUTS_A_NULL = 30  # phasors wanted across a null
FEWEST_OUTPUTS_A_NULL = 10  # with fewer, a null cannot be timed
_REPEATS = 3  # whole passes at the highest speed, from which the scatter of the DUT's edges is found
# A loop whose lead-in lasts this long is usually caught in it, by a capture that starts as soon as it is played.
_LONG_LEAD_IN_S = 0.4
_MISFIT = 0.02  # the greatest RMS difference between the waveform sent and that seen on `exciter`, as a share


class SimulatedPasses(SpeedStep):
    title = say("Played passes")

    def __post_init__(self) -> None:
        self.measures = SIMULATED.wired(self.config)
        self.measures += (SCATTER,) * (SIMULATED.late in self.measures)
        self.captures = 1 + len(simulations(self.config))

    def in_words(self) -> str:
        settings = self.settings
        what = say(
            "One slow pass maps the coupling. That is then played through the antenna, at rest, as passes"
            " at {speeds} km/h.",
            speeds=listed(settings.played_km_h),
        )
        return conditions(
            what,
            gaps_mm=[settings.played_gap_mm],
            speeds_m_s=[settings.mapping_speed_m_s],
            drive_v=settings.drive_v,
        )

    def acquire(self, bench: Session) -> None:
        config = self.config
        planned, gap_m = simulations(config), config.settings.played_gap_mm / 1e3
        setup = planned[0].setup
        stimulus.play(config, bench, setup)
        ends_m = config.static_m, config.static_m + length_m(config)
        start_m, end_m = ends_m if config.is_before(bench) else ends_m[::-1]
        bench.goto(start_m, gap_m)
        move = Move(end_m, gap_m, config.settings.mapping_speed_m_s)
        listen = config.listen(setup, ["antenna_current", "crossed"], move.speed_m_s)
        mapped = config.move(bench, "map", setup, listen, move)
        measured = coupling_map(config, mapped)
        bench.goto(strongest_m(config, measured), gap_m)
        for index, sim in enumerate(planned, 1):
            # Just under 1, as the waveform may overshoot between the map's points.
            shape = measured.run(sim.forward, sim.plain_points)
            second = 0.999 * shape.values
            first = second if sim.setup.arrangement == "a" else stimulus.STEADY
            self.transmit(bench, sim.setup, stimulus.loop(config, sim.setup, sim.beats, first, second))
            self._record(bench, f"played {index}", sim, shape)

    def _record(self, bench: Session, name: str, sim: "Simulation", shape: CouplingMap) -> None:
        """The loop is already running, so it takes one more than is wanted to be sure of whole ones."""
        config, notes = self.config, {"setup": sim.setup.model_dump()}
        listen = config.listen(sim.setup, sim.setup.lines, sim.speed_m_s, bandwidth_hz(config, sim))
        if sim.repeats == 1 and config.margin_m / sim.speed_m_s > _LONG_LEAD_IN_S:
            with bench.capture(f"{name} once", listen, once=True, **notes) as recorder:
                recorder.wait(SETTLE_S + sim.loop_s)
            if _windows_s(config, sim, recorder.capture, shape):
                return
        with bench.capture(name, listen, **notes) as recorder:
            recorder.wait(2 * SETTLE_S + (sim.repeats + 1) * sim.loop_s)

    def evaluate(self, data: StepData) -> StepResult:
        config = self.config
        stimulus.confirm(config, data.captures["map"])
        measured, km_h = coupling_map(config, data.captures["map"]), config.drawing.km_h
        everything, repeated = [], []
        rows = Rows(
            [
                say("Arrangement"),
                say("Played (km/h)"),
                say("Reference (km/h)"),
                say("Passes"),
                *dut_outputs.COLUMNS,
            ]
        )
        late: dict[str, list[tuple[float, float | None]]] = {}
        for index, sim in enumerate(simulations(config), 1):
            capture = data.captures.get(f"played {index}") or data.captures[f"played {index} once"]
            passes = _passes(config, data, sim, capture, measured.run(sim.forward, sim.plain_points))
            evaluated = dut_outputs.evaluate_passes(config, passes, SIMULATED, data.accuracy)
            everything += evaluated
            repeated += [passes] * (sim.repeats > 1)
            results = dut_outputs.overall(evaluated)
            if SIMULATED.late in results:
                late.setdefault(sim.setup.label, []).append(
                    (km_h(sim.speed_m_s), results[SIMULATED.late].value)
                )
            read = [km_h(each.reference.speed_m_s) for each in passes if each.reference]
            speed = say("{km_h:.2f} {way}", km_h=km_h(sim.speed_m_s), way=way(sim.forward))
            reference = f"{np.mean(read):.2f}" if read else say("none")
            cells = dut_outputs.cells(results, SIMULATED)
            rows.add(sim.setup.label, speed, reference, len(passes), *cells, flagged=data.flags(results))
        table = rows.table(
            say("The unit's outputs against the reference decoder: played passes"),
            say(
                "The carriage stood still. The coupling measured at {speed:g} m/s and a gap of {gap_mm:g} mm was "
                "played through the antenna on unmodulated carriers. Speeds are at full scale; millimetres are on "
                "the test track.",
                speed=config.settings.mapping_speed_m_s,
                gap_mm=config.settings.played_gap_mm,
            ),
        )
        charts = [plots.lateness(late, data.limits[SIMULATED.late.name][1])] if late else []
        values = dut_outputs.overall(everything)
        if SCATTER in self.measures and data.version >= SCATTER.since:
            values[SCATTER] = dut_outputs.scatter(repeated)
        return StepResult(values, [table, *charts])


@dataclass(frozen=True)
class Simulation:
    """One simulated pass, as a loop of `beats` that lasts `loop_s`, with `plain_points` of plain track added."""

    setup: Setup
    forward: bool
    plain_points: int
    beats: int
    loop_s: float
    speed_m_s: float
    repeats: int  # the fewest whole passes to record


def simulations(config: Config) -> list[Simulation]:
    """Every speed once, in alternate directions, and the highest both ways in every setup that can be played.

    Arrangement (c) cannot be: reversing the antenna's current would reverse its reference too.
    """
    plain = dict.fromkeys(setup.plain() for setup in config.settings.setups if setup.arrangement != "c")
    setups = list(filter(config.receives, plain))
    if not (setups and config.settings.played_km_h):
        return []
    *slower, top = sorted(set(config.settings.played_km_h))
    wanted = [(setups[0], km_h, index % 2 == 0) for index, km_h in enumerate(slower)]
    wanted += [(setup, top, forward) for setup in setups for forward in (True, False)]
    planned = []
    for setup, km_h, forward in wanted:
        beat_hz = stimulus.beat_hz(config, setup)
        speed_m_s = km_h / config.drawing.km_h(1.0)
        plain_points = math.ceil(POINTS * _plain_m(config, speed_m_s) / length_m(config))
        loop_m = length_m(config) * (1 + plain_points / POINTS)
        beats = math.floor(beat_hz * loop_m / speed_m_s + 1e-6)
        played = beats / beat_hz, loop_m * beat_hz / beats
        # With one setup the passes both ways give 8 degrees of freedom; more setups share the repeats.
        repeats = (_REPEATS if len(setups) < 3 else 2) if km_h == top else 1
        planned.append(Simulation(setup, forward, plain_points, beats, *played, repeats))
    return planned


def _plain_m(config: Config, speed_m_s: float) -> float:
    """The plain track to add after the section, for the DUT to recover.

    The nulls stay unevenly spaced in the loop, so that its beginning can be recognised.
    """
    between_m = speed_m_s * _RECOVERY_S
    if between_m <= 2 * config.margin_m:
        return 0.0
    return max(between_m, 1.5 * (config.second_m - config.first_m)) - 2 * config.margin_m


def null_s(config: Config, sim: Simulation) -> float:
    """How long the simulated antenna takes to pass through a null."""
    return config.nulls(config.settings.played_gap_mm / 1e3).width_m / sim.speed_m_s


def bandwidth_hz(config: Config, sim: Simulation) -> float:
    """Wide enough to resolve a null, and narrow enough to keep the other carrier out."""
    wanted_hz = max(500.0, _OUTPUTS_A_NULL / 5 / null_s(config, sim))
    room_hz = config.settings.rate_hz / 2 - config.drawing.transmitter.f2_hz
    return min(float(round(wanted_hz, -2)), stimulus.beat_hz(config, sim.setup) / 4.5, room_hz / 2.5)


def _passes(
    config: Config, data: StepData, sim: Simulation, capture: Capture, shape: CouplingMap
) -> list[DecodedPass]:
    """Each whole loop in a capture."""
    gap_m = config.settings.played_gap_mm / 1e3
    distance_m = config.nulls(gap_m).distance_m
    budget = line_budget_pct(config, data, sim.setup, (gap_m, gap_m)) | terms.timebase(data.accuracy, 100)
    label = say(
        "{setup}, played at {km_h:.0f} km/h {way}",
        setup=sim.setup.label,
        km_h=config.drawing.km_h(sim.speed_m_s),
        way=way(sim.forward),
    )
    passes = []
    for window_s in _windows_s(config, sim, capture, shape):
        reference, problem = decode(capture, distance_m, slice(*np.searchsorted(capture.time_s, window_s)))
        passes.append(
            DecodedPass(
                capture, label, window_s, sim.speed_m_s, distance_m, reference, problem, budget, gap_m
            )
        )
    return passes


def _windows_s(
    config: Config, sim: Simulation, capture: Capture, shape: CouplingMap
) -> list[tuple[float, float]]:
    """When each whole loop begins and ends. In a capture of one loop, half of the lead-in may be missing."""
    lost_s = config.margin_m / sim.speed_m_s / 2 if capture.notes.get("once") else 0.0
    earliest_s = SETTLE_S - lost_s
    start_s = earliest_s + (_loop_start_s(config, sim, capture, shape) - earliest_s) % sim.loop_s
    windows_s = []
    while (end_s := start_s + sim.loop_s) <= capture.time_s[-1]:
        windows_s.append((max(start_s, SETTLE_S), end_s))
        start_s = end_s
    return windows_s


def _loop_start_s(config: Config, sim: Simulation, capture: Capture, shape: CouplingMap) -> float:
    """When a loop began, by the exciter. Raises RigError unless it carried this shape at this speed."""
    time_s, size = capture.time_s, shape.values.size
    first_loop = np.interp(
        time_s[0] + np.arange(size) * sim.loop_s / size, time_s, np.abs(capture.phasor("exciter", 0))
    )
    likeness = np.fft.irfft(np.fft.rfft(first_loop) * np.fft.rfft(np.abs(shape.values)).conj())
    start_s = float(time_s[0] + np.argmax(likeness) * sim.loop_s / size)
    expected = shape.at((time_s - start_s) / sim.loop_s)
    if sim.setup.arrangement == "b":
        stimulus.confirm_level(config, capture, 1, stimulus.STEADY)
    for tone in (0, 1) if sim.setup.arrangement == "a" else (0,):
        heard = capture.phasor("exciter", tone) / (config.settings.drive_v / 2)
        model = expected * np.exp(1j * _turning_rad(heard * expected.conj(), np.abs(expected) > 0.5))
        gain = np.vdot(model, heard).real / np.vdot(model, model).real
        misfit = np.linalg.norm(heard - gain * model) / np.linalg.norm(model)
        if misfit > _MISFIT or not 0.89 < gain < 1.12:
            found = say(
                "a pass unlike the one sent ({misfit:.1%} misfit, at {gain:.0%} of its level)",
                misfit=misfit,
                gain=gain,
            )
            raise stimulus.undelivered(capture, found)
    return start_s


def _turning_rad(carrier: stimulus.Phasors, strong: NDArray[np.bool_]) -> Floats:
    """The carrier's phase, which turns steadily because the generator's clock is not the DAQ's.

    It may turn too far during a null to be unwrapped, so its rough rate is taken out first.
    """
    outputs = np.arange(carrier.size)
    rough = outputs * strongest_line(carrier)[0]
    residual = np.unwrap(np.angle(carrier[strong]) - rough[strong])
    return rough + np.polyval(np.polyfit(outputs[strong], residual, 1), outputs)
