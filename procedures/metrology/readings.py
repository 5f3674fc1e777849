"""A meter's reading as a record stores it, and as a measured value with its uncertainty budget."""

from collections.abc import Mapping
from typing import Any

from instruments.roles import MeterQuantity, MeterReading
from instruments.units import meter_unit
from procedures.metrology.accuracy import rectangular
from procedures.metrology.budget import Budget, type_b
from procedures.metrology.measurement import MeasuredValue, MeasurementSpec
from reports.phrases import joined, say


def unit_of(spec: MeasurementSpec) -> tuple[MeterQuantity, float]:
    """The quantity that a measurement's unit stands for, and that unit's size in ohms or henries."""
    if (unit := meter_unit(spec.unit)) is None:
        raise ValueError(
            f"the unit of `{spec.name}` is {spec.unit!r}, but a meter reads units such as Ω or mH"
        )
    return unit


def stored(reading: MeterReading, quantity: MeterQuantity, where: str) -> dict[str, Any]:
    return {
        "format": 1,
        "quantity": quantity,
        **vars(reading),
        "note": joined(filter(None, (where, reading.note))),
    }


def measured(spec: MeasurementSpec, reading: Mapping[str, Any]) -> MeasuredValue:
    """A stored reading in its measurement's unit. An overload has no value, and so fails."""
    quantity, size = unit_of(spec)
    if quantity != reading["quantity"]:
        raise ValueError(f"`{spec.name}` was read as {reading['quantity']}, but its unit is {spec.unit}")
    if reading["value"] is None:
        return MeasuredValue(None, where=say("open circuit or overload: {note}", note=reading["note"]))
    source = say("the meter's stated accuracy, rectangular")
    budget: Budget = {say("meter accuracy"): type_b(rectangular(reading["accuracy"] / size), source)}
    if reading["resolution"]:
        source = say("half of the meter's last digit, rectangular")
        budget[say("meter resolution")] = type_b(rectangular(reading["resolution"] / 2 / size), source)
    return MeasuredValue(reading["value"] / size, budget, where=reading["note"])
