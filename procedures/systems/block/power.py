"""The outputs while the power is cut and as it returns, with the vehicle standing in each block."""

from fixtures.systems.block import Drawing
from fixtures.systems.block.drawing import per_block
from procedures.framework.step import StepData
from procedures.metrology.measurement import MeasuredValue, MeasurementSpec
from procedures.systems.block.journey import Lapse, counted

FALSE_CLEARS = MeasurementSpec(
    "block_power_false_clears", "Blocks shown clear without power, or under the vehicle"
)


def false_clears(drawing: Drawing, evidence: StepData) -> MeasuredValue:
    lapses = []
    for parked in range(drawing.count):
        capture = evidence.captures[f"power-{parked + 1}"]
        time_s, position_m = capture.slow_time_s, float(capture.carriage_m.mean())
        restored_s = capture.event_s("power on")
        unpowered = (time_s > restored_s - 2 * drawing.radio.frame_s) & (time_s < restored_s)
        for block, line in enumerate(per_block("clear", drawing.count)):
            clear = capture.line(line)
            if block == parked and clear.any():
                when = (
                    "as the power returned" if time_s[clear][0] >= restored_s else "before the power returned"
                )
                lapses.append(
                    Lapse(f"block {block + 1} shown clear with the vehicle in it, {when}", position_m)
                )
            elif clear[unpowered].any():
                lapses.append(Lapse(f"block {block + 1} still shown clear with the power off", position_m))
    return counted(lapses, f"{drawing.count} power cuts")
