"""Block check-in and check-out by an echoed block number. See docs/reference/systems/block.md."""

from functools import partial
from pathlib import Path

from fixtures.systems.block import FIXTURE, Drawing
from procedures.acquisition.recorder import RANGES_V
from procedures.framework.step import FunctionStep, Step
from procedures.framework.system import BenchRequirements, System
from procedures.systems.block import faults, passes, signals
from procedures.systems.block.acquire import Journeys, injections
from procedures.systems.block.settings import Settings


def _stages(settings: Settings, drawing: Drawing) -> list[Step]:
    radio = drawing.radio
    least_hz = 2 * (max(radio.ground_hz, radio.vehicle_hz) + 5 * radio.baud)
    if settings.rate_hz < least_hz:
        raise ValueError(f"rate_hz: is too low for the fixture's carriers. Use at least {least_hz:g}")
    journeys = Journeys(settings, drawing)
    if journeys.peak_v > RANGES_V[-1] / 1.2:
        raise ValueError(
            f"fixture: a tap would reach {journeys.peak_v:.1f} V, and the DAQ takes {RANGES_V[-1]:g}. "
            "Lower ground.tap_gain_db"
        )
    runs = len(settings.gaps_mm) * len(settings.speeds_m_s) + 1
    return [
        FunctionStep(
            "Signals at rest, and power cuts",
            signals.QUANTITIES,
            journeys.at_rest,
            partial(signals.judge, drawing),
            2 * drawing.count,
        ),
        FunctionStep(
            "Check-in and check-out", passes.QUANTITIES, journeys.passes, partial(passes.judge, drawing), runs
        ),
        FunctionStep(
            "Injected faults",
            faults.QUANTITIES,
            journeys.faults,
            partial(faults.judge, drawing),
            len(injections(drawing)),
        ),
    ]


def _needs(settings: Settings, drawing: Drawing) -> BenchRequirements:
    return BenchRequirements(
        position_m=(drawing.berth_m(0)[0], drawing.berth_m(drawing.count - 1)[1]),
        gap_m=(min(settings.gaps_mm) / 1e3, max(settings.gaps_mm) / 1e3),
        speed_m_s=max(*settings.speeds_m_s, settings.setback_speed_m_s),
        carriers_hz=(drawing.radio.ground_hz, drawing.radio.vehicle_hz),
        rate_hz=settings.rate_hz,
        amplitude_v=0.0,
        set_by={
            "position_m": "where the fixture's blocks lie",
            "gap_m": "gaps_mm",
            "speed_m_s": "speeds_m_s or setback_speed_m_s",
            "carriers_hz": "the fixture's radio.ground_hz or radio.vehicle_hz",
            "rate_hz": "rate_hz",
        },
    )


SYSTEM = System(
    name="block",
    version=1,
    title="Block detection",
    method=(
        "After JPH0479866B2. Each block's cable carries its number as FSK with a checksum. The vehicle "
        "receives it at its rear antenna and echoes it from its front one. The rig decodes every cable "
        "itself, and holds the unit's occupancy outputs to that reference and to the encoder: at rest, through "
        "a power cut, in forward passes at each gap and speed, in a slow set-back over each boundary, and with "
        "each fault relay energised in turn. Not covered, because the system's logic then shows an occupied block "
        "clear: a vehicle that moves with a dead transmitter, reversing under a fault, and speeds above "
        "those tested."
    ),
    drawing=Drawing,
    fixture=FIXTURE,
    plan=Path(__file__).with_name("plan.toml"),
    model="fixtures.dut_models.block",
    settings=Settings,
    measures=(*signals.QUANTITIES, *passes.QUANTITIES, *faults.QUANTITIES),
    steps=_stages,
    requirements=_needs,
    # The fixture must wire every output and every fault relay, and no setting skips a journey.
    omissions=lambda settings, drawing: (),
)
