"""The line and the coils, driven at a low level with the DUT's amplifiers off."""

from collections.abc import Iterable, Iterator

from fixtures.systems.three_wire.drawing import DRIVEN_PORTS, INFORMATION, PORT_SIGNALS, TONES
from instruments.roles import Move, Sine
from procedures.acquisition.session import Session
from procedures.framework.conditions import conditions
from procedures.framework.step import StepData, StepResult
from procedures.framework.track import SWEEP_ROLES, require_run_up
from procedures.metrology import terms
from procedures.metrology.measurement import MeasuredValue, least_spec, most_spec, size_spec
from procedures.metrology.ratio import Ratio
from procedures.metrology.worst_case import largest, smallest
from procedures.systems.three_wire import plots
from procedures.systems.three_wire.laboratory import COUPLINGS, SWEPT_TONE
from procedures.systems.three_wire.steps import ThreeWireStep
from procedures.systems.three_wire.transfers import (
    SPOTS,
    STATES,
    Spot,
    Transfers,
    listen_driven,
    spot_m,
)
from reports.phrases import say

MEASURES = (
    least_spec("mode_isolation_min_db", say("Isolation between the line's modes"), "dB"),
    least_spec("coil_isolation_min_db", say("Isolation between the vehicle's coils"), "dB"),
    most_spec("through_loss_max_db", say("Loss from end to end of the line"), "dB"),
    most_spec("coupling_loss_max_db", say("Loss between a coil and the line, at the working gaps"), "dB"),
    size_spec("coupling_error_max_db", say("Coil-to-line coupling against the drawing"), "dB"),
    size_spec("transfer_phase_error_max_deg", say("Phase of the line's transfers against the drawing"), "°"),
)


class LowDrive(ThreeWireStep):
    title = say("Line and coils at low drive")
    measures = MEASURES
    requires = SWEEP_ROLES
    stop_on_fail = True

    def __post_init__(self) -> None:
        self.captures = len(SPOTS) + len(COUPLINGS) * len(self.config.swept_gaps_m)

    def in_words(self) -> str:
        what = say(
            "With the unit's amplifiers off, the line and the coils are driven, at rest and on sweeps "
            "along the section."
        )
        return conditions(
            what,
            gaps_mm=[gap_m * 1e3 for gap_m in self.config.swept_gaps_m],
            speeds_m_s=[self.settings.speed_m_s],
            drive_v=self.settings.drive_v,
        )

    def acquire(self, bench: Session) -> None:
        config = self.config
        # Checked in the first step, so that a carriage too slow for the later passes wastes no time.
        rooms_m = {"`outside_mm`": config.settings.outside_mm / 1e3}
        require_run_up(config.settings.speed_m_s, bench.limits, "end of the section", rooms_m, "speed_m_s")
        drive_v, tones_hz = config.settings.drive_v, config.drawing.tones_hz

        def route(port: int, state: str = "") -> None:
            relays = {f"drive_{each}": each == port for each in DRIVEN_PORTS}
            bench.switch(relays | {relay: relay == state for relay in ("break_1", "break_1p")})

        def at_rest(spots: Iterable[Spot]) -> None:
            for spot in spots:
                bench.goto(spot_m(config, spot.state), config.gaps_m[0])
                route(spot.port, spot.state)
                bench.play(Sine(tones_hz[spot.tone], drive_v))
                heard = {PORT_SIGNALS[port]: drive_v for port in spot.heard}
                with bench.capture(spot.name, listen_driven(config, heard, tones_hz[spot.tone])) as recorder:
                    recorder.wait(spot.dwell_s)

        at_rest(spot for spot in SPOTS if spot.state == "occupied")
        swept_hz, (first_m, last_m) = tones_hz[SWEPT_TONE], config.swept_m
        bench.play(Sine(swept_hz, drive_v))
        for gap_m in config.swept_gaps_m:
            bench.goto(first_m, gap_m)
            for (port, to), end_m in zip(COUPLINGS, (last_m, first_m), strict=True):
                route(port)
                swept = listen_driven(config, {PORT_SIGNALS[to]: drive_v}, swept_hz)
                with bench.capture(f"coupling/{gap_m * 1e3:g}/{port}", swept) as recorder:
                    recorder.travel(Move(end_m, gap_m, config.settings.speed_m_s))
        at_rest(spot for spot in SPOTS if spot.state != "occupied")

    def evaluate(self, data: StepData) -> StepResult:
        config = self.config
        measured, accuracy, drawing = Transfers(config, data), data.accuracy, config.drawing

        def words(state: str, path: tuple[int, int], tone: str) -> str:
            return say(
                "{from_port} to {to_port} at {khz:g} kHz, {state}",
                from_port=path[0],
                to_port=path[1],
                khz=drawing.tones_hz[tone] / 1e3,
                state=STATES[state],
            )

        def losses(path: tuple[int, int], tones: tuple[str, ...]) -> list[MeasuredValue]:
            more = config.lab.corrections(accuracy, (path,)).db
            return [
                measured.at("empty", path, t).decibels(accuracy, words("empty", path, t), sign=-1, more=more)
                for t in tones
            ]

        def phase_error(state: str, path: tuple[int, int], tone: str) -> MeasuredValue:
            where = spot_m(config, state), config.gaps_m[0]
            drawn = Ratio(complex(drawing.transfer(path, drawing.tones_hz[tone], *where, [state])))
            more = config.lab.corrections(accuracy, (path,), where[1], state).degrees
            return (measured.at(state, path, tone) / drawn).phase_error(
                accuracy, words(state, path, tone), more=more
            )

        phases = [
            *(phase_error("empty", path, "fa") for path in ((3, 12), (13, 4))),
            *(phase_error(spot.state, (3, 4), spot.tone) for spot in SPOTS if spot.state.startswith("break")),
            *(phase_error("occupied", path, tone) for path in COUPLINGS for tone in INFORMATION),
        ]
        gaps_m, loss, error, swept_phases = zip(*_couplings(measured), strict=True)
        results = {
            "mode_isolation_min_db": smallest(losses((3, 4), TONES)),
            "coil_isolation_min_db": smallest(losses((7, 6), INFORMATION)),
            "through_loss_max_db": largest(losses((3, 12), TONES) + losses((13, 4), ("fa",))),
            "coupling_loss_max_db": largest(
                each for gap_m, each in zip(gaps_m, loss, strict=True) if gap_m in config.gaps_m
            ),
            "coupling_error_max_db": largest(error),
            "transfer_phase_error_max_deg": largest([*phases, *swept_phases]),
        }
        return StepResult(
            results,
            [plots.tone_key(config), plots.transfer_table(measured), *plots.coupling_charts(measured)],
        )


def _couplings(measured: Transfers) -> Iterator[tuple[float, MeasuredValue, MeasuredValue, MeasuredValue]]:
    """At each place: the gap, the loss, and the errors of size and of phase against the drawing."""
    config, accuracy = measured.config, measured.data.accuracy
    swept_hz = config.drawing.tones_hz[SWEPT_TONE]
    for gap_m in config.swept_gaps_m:
        for path in COUPLINGS:
            seen, corrections = measured.along(gap_m, path), config.lab.corrections(accuracy, (path,), gap_m)
            drawn, higher = (
                config.drawing.transfer(path, swept_hz, list(seen), gap)
                for gap in (gap_m, gap_m + accuracy.gap_mm / 1e3)
            )
            for (x, value), expected, shifted in zip(seen.items(), drawn, higher, strict=True):
                where = say(
                    "{from_port} to {to_port} at {x_mm:.0f} mm, gap {gap_mm:g} mm",
                    from_port=path[0],
                    to_port=path[1],
                    x_mm=x * 1e3,
                    gap_mm=gap_m * 1e3,
                )
                gap = terms.gap_db(expected, shifted) | corrections.db
                apart = value / Ratio(complex(expected))
                yield (
                    gap_m,
                    value.decibels(accuracy, where, sign=-1, position_m=x, more=gap),
                    apart.decibels(accuracy, where, sign=-1 if apart.db < 0 else 1, position_m=x, more=gap),
                    apart.phase_error(accuracy, where, x, corrections.degrees),
                )
