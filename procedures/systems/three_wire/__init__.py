"""Acceptance of a three-wire section with its ground station and vehicle unit (JPS6119186B2)."""

from pathlib import Path

from fixtures.systems.three_wire import FIXTURE, Drawing
from procedures.framework.step import Step
from procedures.framework.system import BenchRequirements, System
from procedures.systems.three_wire import absent, breaks, information, margins, passive, widest
from procedures.systems.three_wire.settings import Settings, Setup
from procedures.systems.three_wire.untested import omissions

_PARTS = (passive, margins, absent, information, widest, breaks)


def _stages(settings: Settings, drawing: Drawing) -> list[Step]:
    setup = Setup(settings, drawing)
    return [part.stage(setup) for part in _PARTS if part is not widest or setup.widest_m]


def _needs(settings: Settings, drawing: Drawing) -> BenchRequirements:
    setup = Setup(settings, drawing)
    return BenchRequirements(
        position_m=setup.outside_m,
        gap_m=(min(*setup.gaps_m, setup.break_gap_m), max(*setup.swept_gaps_m, setup.break_gap_m)),
        speed_m_s=settings.speed_m_s,
        carriers_hz=tuple(drawing.tones_hz.values()),
        rate_hz=setup.rate_hz,
        amplitude_v=settings.drive_v,
        set_by={
            "position_m": "outside_mm, or where the fixture's section lies",
            "gap_m": "gaps_mm, widest_gap_mm or break_gap_mm",
            "speed_m_s": "speed_m_s",
            "carriers_hz": "the fixture's highest frequency_hz",
            "rate_hz": "the fixture's highest frequency_hz",
            "amplitude_v": "drive_v",
        },
    )


SYSTEM = System(
    name="three-wire",
    version=1,
    title="Three-wire line",
    method=(
        "With the unit's amplifiers off, a generator drives the line and the coils at a low level, and each "
        "transfer is measured against the drive. The amplifiers are then measured with their loops open, "
        "which gives every loop's gain and phase. With the loops closed, the vehicle is driven in, along and "
        "out at each gap, and relays break the line. The rig hears the tones on the amplifiers' outputs and "
        "compares them, and the unit's own outputs, with the truth table of JPS6119186B2. Times run from a "
        "relay's auxiliary contact. Silence counts only between two tones heard in the same capture."
    ),
    drawing=Drawing,
    fixture=FIXTURE,
    plan=Path(__file__).with_name("plan.toml"),
    model="fixtures.dut_models.three_wire",
    settings=Settings,
    measures=tuple(quantity for part in _PARTS for quantity in part.QUANTITIES),
    steps=_stages,
    requirements=_needs,
    omissions=omissions,
)
