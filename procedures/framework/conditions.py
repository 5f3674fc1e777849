"""A step's conditions in words, for the written procedure."""

from collections.abc import Collection, Iterable

from reports.phrases import joined, say


def listed(numbers: Iterable[float]) -> str:
    return ", ".join(f"{each:g}" for each in sorted({round(each, 4) for each in numbers}))


def conditions(
    what: str,
    *,
    gaps_mm: Collection[float] = (),
    speeds_m_s: Collection[float] = (),
    carriers_hz: Collection[float] = (),
    drive_v: float = 0.0,
) -> str:
    """What the step does, then each condition that is given."""
    lines = [
        what,
        say("Gap: {gaps} mm.", gaps=listed(gaps_mm)) if gaps_mm else "",
        say("Carriage speed: {speeds} m/s.", speeds=listed(speeds_m_s)) if speeds_m_s else "",
        say("Carrier: {carriers} kHz.", carriers=listed(hz / 1e3 for hz in carriers_hz))
        if carriers_hz
        else "",
        say("Drive: {drive_v:g} V peak.", drive_v=drive_v) if drive_v else "",
    ]
    return joined(filter(None, lines), " ")
