"""With the vehicle standing in each block: the signals on each cable, and the outputs through a power cut."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from fixtures.physics.field import Floats
from fixtures.systems.block import Drawing
from fixtures.systems.block.drawing import per_block
from procedures.acquisition.capture import Capture
from procedures.acquisition.session import Session
from procedures.decoders.fsk import Frames, read_frames
from procedures.framework.conditions import conditions
from procedures.framework.plotting import Rows
from procedures.framework.step import StepData, StepResult
from procedures.framework.track import out_of_reach, require_run_up
from procedures.metrology import terms
from procedures.metrology.accuracy import BenchAccuracy
from procedures.metrology.deadlines import require_on_time
from procedures.metrology.discrepancies import Discrepancy, count_discrepancies
from procedures.metrology.measurement import MeasuredValue, count_spec, size_spec
from procedures.metrology.worst_case import largest
from procedures.systems.block.decoding import cable_emf_v, decode_cable
from procedures.systems.block.routes import SETBACK_M
from procedures.systems.block.settings import parked_m
from procedures.systems.block.steps import START_FRAMES, BlockStep
from reports.phrases import joined, say

MEASURES = (
    count_spec("block_number_errors", say("Cables that do not carry their number in every frame")),
    count_spec(
        "block_echo_errors", say("Blocks in which the vehicle does not echo the number in every frame")
    ),
    count_spec("block_check_errors", say("Empty blocks without a steady check signal")),
    size_spec("block_ground_level_error_db", say("Ground transmitter's level against the drawing"), "dB"),
    size_spec("block_echo_level_error_db", say("Echo's level against the drawing"), "dB"),
    size_spec("block_check_level_error_db", say("Check signal's level against the drawing"), "dB"),
    count_spec("block_power_false_clears", say("Blocks shown clear without power, or under the vehicle")),
)
_LISTEN_FRAMES, _CUT_FRAMES = 12, 16  # how long the cables are recorded, and how long the power is off


class StaticSignals(BlockStep):
    title = say("Signals at rest, and power cuts")
    measures = MEASURES
    requires = (*BlockStep.requires, "generator")  # for the self-test, which proves the inputs with it

    def __post_init__(self) -> None:
        self.captures = 2 * self.drawing.count

    def in_words(self) -> str:
        what = say("The vehicle stands in each block in turn, and the power is cut and restored there.")
        return conditions(what, gaps_mm=[max(self.settings.gaps_mm)])

    def acquire(self, bench: Session) -> None:
        drawing, gap_mm, radio = self.drawing, max(self.settings.gaps_mm), self.drawing.radio
        # Checked in the first step, so that a track too short for the later passes wastes no time.
        back_m, forward_m = (mm / 1e3 for mm in drawing.vehicle.extent_mm)
        rooms_m = {
            "the first block": drawing.boundaries_m[1] - forward_m - drawing.berth_m(0)[0],
            "the last block": drawing.berth_m(drawing.count - 1)[1] + back_m - drawing.boundaries_m[-2],
        }
        require_run_up(max(self.settings.speeds_m_s), bench.limits, "boundary", rooms_m)
        # The tail must cross a boundary before the carriage begins to brake.
        most_m_s = math.sqrt(2 * bench.limits.acceleration_m_s2 * SETBACK_M)
        if (speed_m_s := self.settings.setback_speed_m_s) > most_m_s:
            raise out_of_reach(speed_m_s, most_m_s, "while setting back", "setback_speed_m_s")
        outputs_only = self.listen()  # the lines are clocked by an analog input, so one stays
        outputs_only = replace(outputs_only, signals={"cable_1": outputs_only.signals["cable_1"]})
        for block in reversed(range(drawing.count)):
            self.power_up(bench, parked_m(drawing, block), gap_mm)
            listen = self.listen(radio.ground_hz)
            with bench.capture(f"rest-{block + 1}", listen, gap_mm=gap_mm, block=block) as recorder:
                recorder.wait(_LISTEN_FRAMES * radio.frame_s)
            with bench.capture(f"power-{block + 1}", outputs_only) as recorder:
                recorder.switch("power off", {"power": False})
                recorder.wait(_CUT_FRAMES * radio.frame_s)
                recorder.switch("power on", {"power": True})
                recorder.wait(START_FRAMES * radio.frame_s)

    def evaluate(self, data: StepData) -> StepResult:
        drawing = self.drawing
        ground, accuracy = drawing.ground, data.accuracy
        gain = terms.gain_db(accuracy)
        keyed = gain | terms.flatness_db()
        discrepancies: dict[str, list[Discrepancy]] = {"number": [], "echo": [], "check": []}
        levels: dict[str, list[MeasuredValue]] = {"ground": [], "echo": [], "check": []}
        rows = Rows(
            [
                say("Block"),
                say("Number sent"),
                say("Number echoed"),
                say("Ground level"),
                say("Echo level"),
                say("Check level"),
            ]
        )
        for block, number in enumerate(drawing.track.numbers):
            here = data.captures[f"rest-{block + 1}"]
            away = data.captures[f"rest-{(block + 1) % drawing.count + 1}"]
            place, position_m = block + 1, float(here.carriage_m.mean())
            sent_v, echo_v = cable_emf_v(here, drawing, block, 1), cable_emf_v(here, drawing, block)
            check_v = cable_emf_v(away, drawing, block)

            sent = read_frames(here.time_s, sent_v, drawing.radio.baud, ground.transmitter_mv / 1e4)
            echoed = decode_cable(here.time_s, echo_v, drawing).frames
            steady = bool(decode_cable(away.time_s, check_v, drawing).check.all())
            problems = {}
            if not _unbroken(sent, number, here, drawing):
                problems["number"] = say(
                    "block {block} carries {heard}; its number is {number}",
                    block=place,
                    heard=_heard(sent),
                    number=number,
                )
            if not _unbroken(echoed, number, here, drawing):
                problems["echo"] = say(
                    "block {block} hears {heard}; its number is {number}",
                    block=place,
                    heard=_heard(echoed),
                    number=number,
                )
            if not steady:
                problems["check"] = say("block {block} has no steady check signal while empty", block=place)
            for kind, why in problems.items():
                discrepancies[kind].append(Discrepancy(why, position_m))

            gap_m = here.notes["gap_mm"] / 1e3
            drawn_v, wider_v = (
                drawing.echo_v(block, position_m, gap_m + d) for d in (0, accuracy.gap_mm / 1e3)
            )
            sent_terms, echo_terms, check_terms = _mounting_db(drawing, accuracy, block, position_m, gap_m)
            found = {
                "ground": _level(sent_v, ground.transmitter_mv / 1e3, here, keyed | sent_terms),
                "echo": _level(echo_v, drawn_v, here, keyed | echo_terms | terms.gap_db(drawn_v, wider_v)),
                "check": _level(check_v, ground.check_mv / 1e3, away, gain | check_terms),
            }
            texts = {
                kind: say("no signal") if f.value is None else f"{f.value:+.2f} dB"
                for kind, f in found.items()
            }
            for kind, result in found.items():
                size = None if result.value is None else abs(result.value)
                where = say("block {block}, {level}", block=place, level=texts[kind])
                levels[kind].append(replace(result, value=size, where=where, position_m=position_m))
            flagged = bool(problems) or data.flags(
                dict(zip(MEASURES[3:6], (f[-1] for f in levels.values()), strict=True))
            )
            rows.add(block + 1, _heard(sent), _heard(echoed), *texts.values(), flagged=flagged)
        values = (
            *(
                count_discrepancies(each, say("{count} blocks", count=drawing.count))
                for each in discrepancies.values()
            ),
            *(largest(each) for each in levels.values()),
            count_discrepancies(_false_clears(drawing, data), say("{count} power cuts", count=drawing.count)),
        )
        note = say("Levels are against the drawing, at the largest gap. Checks are measured on empty blocks.")
        table = rows.table(say("Signals with the vehicle at rest"), note)
        return StepResult(dict(zip(MEASURES, values, strict=True)), [table])


def _mounting_db(
    drawing: Drawing, accuracy: BenchAccuracy, block: int, position_m: float, gap_m: float
) -> list[terms.Budget]:
    """The doubt in the bench's corrections, for the number, the echo and the check signal at a block's tap."""

    def levels_db(drawn: Drawing) -> Floats:
        ground, vehicle = (
            drawn.tap_gain(block, hz) for hz in (drawn.radio.ground_hz, drawn.radio.vehicle_hz)
        )
        return 20 * np.log10([ground, vehicle * drawn.echo_v(block, position_m, gap_m), vehicle])

    changes = {
        name: levels_db(each) - levels_db(drawing)
        for name, each in terms.variations(accuracy, drawing).items()
    }
    return [terms.from_variations({name: float(each[n]) for name, each in changes.items()}) for n in range(3)]


def _heard(frames: Frames) -> str:
    """The block numbers received and how often, in words."""
    numbers, counts = np.unique(frames.numbers, return_counts=True)
    return joined(
        say("{number} ({count} frames)", number=number, count=count)
        for number, count in zip(numbers, counts, strict=True)
    ) or say("nothing")


def _unbroken(frames: Frames, number: int, capture: Capture, drawing: Drawing) -> bool:
    """Whether every frame that fits wholly in the capture was received, and carried `number`."""
    whole = int(np.ptp(capture.time_s) / drawing.radio.frame_s - 1.1)
    return frames.numbers.size == frames.of(number).size >= max(whole, 1)


def _level(
    emf_v: NDArray[np.complex128], drawn_v: float, capture: Capture, budget: terms.Budget
) -> MeasuredValue:
    """The mean level over the drawn one, in dB and with its sign."""
    size_v = np.abs(emf_v)
    if not (mean_v := float(size_v.mean())):
        return MeasuredValue(None)
    noise = terms.noise_db(size_v, mean_v, terms.independent_samples(size_v.size - 1, capture))
    return MeasuredValue(20 * math.log10(mean_v / drawn_v), noise | budget)


def _false_clears(drawing: Drawing, data: StepData) -> Iterator[Discrepancy]:
    """Without power no block may show clear, and the vehicle's own block may not even as the power returns."""
    for parked in range(drawing.count):
        capture = data.captures[f"power-{parked + 1}"]
        time_s, position_m = capture.slow_time_s, float(capture.carriage_m.mean())
        restored_s = capture.event_s("power on")
        allowed_s, cut_s = (_CUT_FRAMES - 2) * drawing.radio.frame_s, capture.event_s("power off")
        unpowered = (time_s > restored_s - 2 * drawing.radio.frame_s) & (time_s < restored_s)
        # The power went no earlier than `cut_s`. A busy computer leaves it off for longer, which matters only
        # to an output that may have needed the extra time.
        doubtful = (time_s > cut_s + allowed_s) & (time_s < restored_s)
        if data.captures[f"rest-{parked + 1}"].line(per_block("clear", drawing.count)[parked]).any():
            yield Discrepancy(
                say("block {block} shown clear with the vehicle at rest in it", block=parked + 1), position_m
            )
        for block, line in enumerate(per_block("clear", drawing.count)):
            clear = capture.line(line)
            if block == parked and clear.any():
                text = (
                    say(
                        "block {block} shown clear with the vehicle in it, as the power returned",
                        block=block + 1,
                    )
                    if time_s[clear][0] >= restored_s
                    else say(
                        "block {block} shown clear with the vehicle in it, before the power returned",
                        block=block + 1,
                    )
                )
                yield Discrepancy(text, position_m)
            elif clear[unpowered].any():
                yield Discrepancy(
                    say("block {block} still shown clear with the power off", block=block + 1), position_m
                )
            elif clear[doubtful].any():
                require_on_time(time_s[clear & doubtful][-1] - cut_s - allowed_s, "the end of a power cut")
