"""The imperfections that an emulated laboratory can have, and how they hold a unit.

A laboratory is a mapping from their names to their sizes. It does not depend on the seed.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

from fixtures.files.datafile import InputError, suggest
from fixtures.physics.mounting import Mounting
from fixtures.physics.plate import Plate

Lab: TypeAlias = Mapping[str, float]

ORDINARY = "ordinary"
RAIL_MIDDLE_M, RAIL_HALF_M = 0.9, 1.0  # the rail is held at its two ends


@dataclass(frozen=True)
class Imperfection:
    name: str
    description: str
    size: float  # the everyday one; docs/reference/emulated-bench.md gives the reason for each
    unit: str
    sizes: tuple[float, float]  # the range in which the model holds


IMPERFECTIONS = {
    each.name: each
    for each in (
        Imperfection("metal-bed", "A 10 mm aluminium bed this far under the wires", 40, "mm", (5, 1000)),
        Imperfection("steel-bed", "A 5 mm steel bed in its place", 40, "mm", (5, 1000)),
        Imperfection("amplifier-pole", "The rig's antenna amplifiers have one pole", 200e3, "Hz", (1e3, 1e9)),
        Imperfection("cable-capacitance", "A cable loads each antenna's coil", 200, "pF", (0, 10_000)),
        Imperfection("mount-pitch", "Each antenna's mount is pitched, nose down", 0.2, "°", (-10, 10)),
        Imperfection("rail-bow", "The rail sags in its middle", 0.1, "mm", (-2, 2)),
        Imperfection("home-shift", "The home switch has moved along the track", 0.3, "mm", (-20, 20)),
        Imperfection(
            "stepper-spur", "Antenna inputs pick up 30.31 kHz while a motor moves", 1, "mV", (0, 1000)
        ),
        Imperfection("vibration", "The antennas shake at 47 Hz while a motor moves", 10, "µm", (0, 200)),
        Imperfection("thermal-drift", "The room swings this far each way every 20 minutes", 1, "K", (0, 20)),
        Imperfection("relay-resistance", "Each closed relay contact has resistance", 0.1, "Ω", (0, 100)),
        Imperfection("relay-bounce", "Each relay bounces twice within this time", 1, "ms", (0, 50)),
    )
}
_BEDS = {
    "metal-bed": {"metal": "aluminium", "thickness_mm": 10},
    "steel-bed": {"metal": "steel", "thickness_mm": 5},
}


def parse_lab(texts: Iterable[str]) -> dict[str, float]:
    """Read NAME or NAME=SIZE. `ordinary` adds all that are not named, with the aluminium bed if neither is."""
    lab: dict[str, float] = {}
    ordinary = False
    for name, has_size, size_text in (text.partition("=") for text in texts):
        if name == ORDINARY and has_size:
            raise InputError(
                f"--lab {name}: it has no size. Give one to a part of it, as in --lab metal-bed=30."
            )
        if name == ORDINARY:
            ordinary = True
        elif name not in IMPERFECTIONS:
            raise InputError(
                f"--lab {name[:100]}: unknown imperfection. {suggest(name, [*IMPERFECTIONS, ORDINARY])}"
            )
        else:
            each = IMPERFECTIONS[name]
            lab[name] = (
                size_within(f"--lab {name}", size_text, each.sizes, each.unit)
                if has_size
                else float(each.size)
            )
    if lab.keys() >= _BEDS.keys():
        raise InputError("--lab steel-bed: a bench has one bed. Leave out this or metal-bed.")
    if not ordinary:
        return lab
    no_bed = "metal-bed" if "steel-bed" in lab else "steel-bed"
    return {name: float(each.size) for name, each in IMPERFECTIONS.items() if name != no_bed} | lab


def size_within(option: str, text: str, sizes: tuple[float, float], unit: str) -> float:
    try:
        size = float(text)
    except ValueError:
        size = math.nan
    low, high = sizes
    if not low <= size <= high:
        raise InputError(f"{option}={text[:100]}: give a number from {low:g} to {high:g} ({unit}).")
    return size


def mounting_in(lab: Lab) -> Mounting:
    """How this laboratory really holds a unit."""
    beds = (
        Plate.model_validate({**keys, "depth_mm": lab[name]}) for name, keys in _BEDS.items() if name in lab
    )
    # The carriage follows the rail's slope: nose down before the middle of a sag, and nose up after it.
    pitch_deg_m = -math.degrees(2e-3 * lab.get("rail-bow", 0.0) / RAIL_HALF_M**2)
    return Mounting(
        plate=next(beds, None),
        pitch_deg=lab.get("mount-pitch", 0.0) - pitch_deg_m * RAIL_MIDDLE_M,
        pitch_deg_m=pitch_deg_m,
        cable_pf=lab.get("cable-capacitance", 0.0),
        relay_ohm=lab.get("relay-resistance", 0.0),
    )
