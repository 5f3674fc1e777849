"""What each cable carries while the vehicle stands in each block."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from fixtures.systems.block import Drawing
from procedures.acquisition.capture import Capture
from procedures.decoders.fsk import Frames, read_frames
from procedures.framework.step import StepData, StepResult
from procedures.metrology.accuracy import DB_PER_NEPER, rectangular
from procedures.metrology.measurement import MeasuredValue, MeasurementSpec
from procedures.metrology.worst_case import largest
from procedures.systems.block import power
from procedures.systems.block.journey import Lapse, cable_emf_v, counted, decode_cable
from reports.record import Table

QUANTITIES = (
    MeasurementSpec("block_number_errors", "Cables that do not carry their number in every frame"),
    MeasurementSpec(
        "block_echo_errors", "Blocks in which the vehicle does not echo the number in every frame"
    ),
    MeasurementSpec("block_check_errors", "Empty blocks without a steady check signal"),
    MeasurementSpec("block_ground_level_error_db", "Ground transmitter's level against the drawing", "dB"),
    MeasurementSpec("block_echo_level_error_db", "Echo's level against the drawing", "dB"),
    MeasurementSpec("block_check_level_error_db", "Check signal's level against the drawing", "dB"),
    power.FALSE_CLEARS,
)
_FLATNESS_DB = 0.05  # of the demodulator's pass band


def _heard(frames: Frames) -> str:
    numbers, counts = np.unique(frames.numbers, return_counts=True)
    return (
        ", ".join(f"{number} ({count} frames)" for number, count in zip(numbers, counts, strict=True))
        or "nothing"
    )


def _unbroken(frames: Frames, number: int, capture: Capture, drawing: Drawing) -> bool:
    """Only this number, with no frame lost between the first and last that the capture could hold whole."""
    whole = int(np.ptp(capture.time_s) / drawing.radio.frame_s - 1.1)
    return frames.numbers.size == frames.of(number).size >= max(whole, 1)


def _level(
    emf_v: NDArray[np.complex128], drawn_v: float, capture: Capture, budget: dict[str, float]
) -> MeasuredValue:
    """Signed, in dB."""
    size_v = np.abs(emf_v)
    mean_v = float(size_v.mean())
    if not mean_v:
        return MeasuredValue(None)
    independent = np.ptp(capture.time_s) * capture.noise_bandwidth_hz
    noise = DB_PER_NEPER * float(size_v.std() / math.sqrt(independent)) / mean_v
    return MeasuredValue(
        20 * math.log10(mean_v / drawn_v), {"noise": noise, "bandwidth": rectangular(_FLATNESS_DB), **budget}
    )


def judge(drawing: Drawing, evidence: StepData) -> StepResult:
    ground, tolerances = drawing.ground, evidence.accuracy
    gain = {"DAQ gain": rectangular(tolerances.gain_db)}
    lapses: dict[str, list[Lapse]] = {"number": [], "echo": [], "check": []}
    levels: dict[str, list[MeasuredValue]] = {"ground": [], "echo": [], "check": []}
    rows, flagged = [], []
    for block, number in enumerate(drawing.track.numbers):
        here = evidence.captures[f"rest-{block + 1}"]
        away = evidence.captures[f"rest-{(block + 1) % drawing.count + 1}"]
        name, position_m, gap_m = (
            f"block {block + 1}",
            float(here.carriage_m.mean()),
            here.notes["gap_mm"] / 1e3,
        )
        sent_v, echo_v = cable_emf_v(here, drawing, block, 1), cable_emf_v(here, drawing, block)
        check_v = cable_emf_v(away, drawing, block)

        sent = read_frames(here.time_s, sent_v, drawing.radio.baud, ground.transmitter_mv / 1e4)
        echoed = decode_cable(here.time_s, echo_v, drawing).frames
        steady = bool(decode_cable(away.time_s, check_v, drawing).check.all())
        problems = {
            "number": (
                _unbroken(sent, number, here, drawing),
                f"carries {_heard(sent)}; its number is {number}",
            ),
            "echo": (
                _unbroken(echoed, number, here, drawing),
                f"hears {_heard(echoed)}; its number is {number}",
            ),
            "check": (steady, "has no steady check signal while empty"),
        }
        for kind, (good, why) in problems.items():
            if not good:
                lapses[kind].append(Lapse(f"{name} {why}", position_m))
                flagged.append(block)

        drawn_v, higher_v = (
            drawing.echo_v(block, position_m, gap_m + d) for d in (0, tolerances.gap_mm / 1e3)
        )
        gap = {"gap": rectangular(20 * math.log10(higher_v / drawn_v))}
        found = {
            "ground": _level(sent_v, ground.transmitter_mv / 1e3, here, gain),
            "echo": _level(echo_v, drawn_v, here, gain | gap),
            "check": _level(check_v, ground.check_mv / 1e3, away, gain),
        }
        texts = {kind: "no signal" if f.value is None else f"{f.value:+.2f} dB" for kind, f in found.items()}
        for kind, figure in found.items():
            size = None if figure.value is None else abs(figure.value)
            levels[kind].append(
                replace(figure, value=size, where=f"{name}, {texts[kind]}", position_m=position_m)
            )
        rows.append([str(block + 1), _heard(sent), _heard(echoed), *texts.values()])
    table = Table(
        title="Signals with the vehicle at rest",
        columns=["Block", "Number sent", "Number echoed", "Ground level", "Echo level", "Check level"],
        rows=rows,
        flagged=sorted(set(flagged)),
        note="Levels are against the drawing, at the largest gap. Checks are measured on empty blocks.",
    )
    figures = {
        f"block_{kind}_errors": counted(each, f"{drawing.count} blocks") for kind, each in lapses.items()
    }
    figures[power.FALSE_CLEARS.name] = power.false_clears(drawing, evidence)
    return StepResult(
        figures | {f"block_{kind}_level_error_db": largest(f) for kind, f in levels.items()}, [table]
    )
