"""Before a run: whether the settings of `block` suit the drawing, what they need, and what they leave out."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from fixtures.systems.block import Drawing
from fixtures.systems.block.drawing import ROOM_MM
from procedures.acquisition.recorder import RANGES_V
from procedures.framework.system import BY_PLAN, BenchRequirements, LeftOut
from procedures.framework.track import require_short_pass, single_sweeps, track_requirements
from procedures.systems.block.settings import Settings, injections, peak_v, sweep_m_s
from procedures.systems.block.steps import leaky_cable
from procedures.systems.block.steps.passes import SCATTERS
from reports.phrases import joined, say

_SWEEP_S_MAX = 120.0


def check(settings: Settings, drawing: Drawing) -> None:
    radio = drawing.radio
    least_hz = 2 * (max(radio.ground_hz, radio.vehicle_hz) + 5 * radio.baud)
    if settings.rate_hz < least_hz:
        raise ValueError(f"rate_hz: is too low for the fixture's carriers. Use at least {least_hz:g}")
    if (tap_v := peak_v(settings, drawing)) > RANGES_V[-1] / 1.2:
        raise ValueError(
            f"fixture: a tap would reach {tap_v:.1f} V, and the DAQ takes {RANGES_V[-1]:g}. "
            "Lower ground.tap_gain_db"
        )


def requirements(settings: Settings, drawing: Drawing) -> BenchRequirements:
    ends_m, radio = (drawing.berth_m(0)[0], drawing.berth_m(drawing.count - 1)[1]), drawing.radio
    if drawing.leaky_cable:
        ends_m = min(ends_m[0], drawing.swept_m[0]), max(ends_m[1], drawing.swept_m[1])
        sweep_s = (ends_m[1] - ends_m[0]) / sweep_m_s(settings, drawing)
        require_short_pass("fixture", sweep_s, _SWEEP_S_MAX, "Draw a shorter track, or raise radio.baud")
    return track_requirements(
        position_m=(ends_m, "where the fixture's blocks lie"),
        gaps_mm=(settings.gaps_mm, "gaps_mm"),
        speeds_m_s=([*settings.speeds_m_s, settings.setback_speed_m_s], "speeds_m_s or setback_speed_m_s"),
        carriers_hz=(
            [radio.ground_hz, radio.vehicle_hz],
            "the fixture's radio.ground_hz or radio.vehicle_hz",
        ),
        rate_hz=(settings.rate_hz, "rate_hz"),
    )


def forecast(settings: Settings, drawing: Drawing) -> None:
    """Refuse a leaky cable over which a flawless unit would lose the vehicle, or hear it in the wrong block."""
    if not drawing.leaky_cable:
        return
    ground, vehicle = drawing.ground, drawing.vehicle
    for gap_mm, block in product(settings.gaps_mm, range(drawing.count)):
        at, gap_m = f"gaps_mm: at {gap_mm:g} mm, in block {block + 1},", gap_mm / 1e3
        inside_m = drawing.coupling_edges_m(block)
        if (echo_mv := 1e3 * drawing.echoes_v(block, inside_m, gap_m).min()) < ground.sensitivity_mv:
            raise ValueError(
                f"{at} the echo fades to {echo_mv:.3g} mV. Use another gap, or lower the fixture's sensitivity_mv"
            )
        rear_m = inside_m + (vehicle.front.ahead_mm - vehicle.rear.ahead_mm) / 1e3
        if (number_mv := 1e3 * drawing.numbers_v(block, rear_m, gap_m).min()) < vehicle.squelch_mv:
            raise ValueError(
                f"{at} the number fades to {number_mv:.3g} mV. Use another gap, or lower the fixture's squelch_mv"
            )
        berth_m = np.linspace(*drawing.berth_m(block), 50)
        for other in set(range(drawing.count)) - {block}:
            if (stray_mv := 1e3 * drawing.echoes_v(other, berth_m, gap_m).max()) > ground.sensitivity_mv:
                raise ValueError(
                    f"{at} a parked vehicle is heard in block {other + 1} too, at {stray_mv:.3g} mV. "
                    "Use a smaller gap, or raise the fixture's sensitivity_mv"
                )


def omissions(settings: Settings, drawing: Drawing) -> Iterator[LeftOut]:
    yield from ((spec, say("the plan has too few passes to show a scatter")) for spec in SCATTERS)
    if drawing.leaky_cable:
        yield (
            say("The cable's coupling within {room_mm:g} mm of a boundary", room_mm=ROOM_MM),
            say("its field falls away there"),
        )
    else:
        yield from ((spec, say("the fixture has loops, and no leaky cable")) for spec in leaky_cable.MEASURES)
    yield from single_sweeps(settings.gaps_mm, settings.speeds_m_s)
    if left := [each.label for each in injections(Settings(), drawing) if not settings.injects(each.kind)]:
        yield say("Injected faults: {faults}", faults=joined(left)), BY_PLAN
