"""Where the model holds. Outside that a drawing is refused, and near its edge the prediction says so."""

import numpy as np

from fixtures.physics.parts import Antenna, Line
from fixtures.physics.plate import Plate
from fixtures.physics.transmission import DB_PER_NEPER, LIGHT_M_S, Constants

LUMPED_HZ_MAX = 400e3  # a bench's highest carrier
LOSS_DB_MAX = 200.0


class OutsideModel(ValueError):
    """The message names the key, the reason and the fix."""


def require_small(sizes_mm: dict[str, float], plate: Plate | None, frequency_hz: float) -> None:
    """The field is a static one, which errs by (2π·size/wavelength)²/2: 0.2 % at the limit."""
    key, size_mm = max(sizes_mm.items(), key=lambda each: each[1])
    if size_mm > (most_mm := 10 * LIGHT_M_S / frequency_hz):
        raise OutsideModel(
            f"{key}: {size_mm:g} mm is over a hundredth of the wavelength at {frequency_hz:g} Hz ({most_mm:.0f} mm), "
            "and the model leaves out radiation. Lower the carrier"
        )
    if plate and size_mm > 100 * plate.depth_mm:
        raise OutsideModel(
            f"plate.depth_mm: the plate's images hold only for sizes up to 100 times its depth, and {key} is "
            f"{size_mm:g} mm. Lower the plate"
        )


def require_thin(key: str, wire_mm: float, spacing_mm: float, plate: Plate | None) -> None:
    if spacing_mm < 4 * wire_mm or (plate and plate.depth_mm < 2 * wire_mm):
        raise OutsideModel(
            f"{key}.wire_mm: wires of {wire_mm:g} mm must lie 4 diameters apart and 2 above a plate. Any nearer, "
            "their current crowds to one side, which the model leaves out. Use thinner wire, or more room"
        )


def require_clear(name: str, gap_mm: float, clear_mm: float, least_mm: float) -> None:
    if clear_mm < least_mm:
        raise OutsideModel(
            f"at a gap of {gap_mm:g} mm the lowest point of {name} is {clear_mm:.3g} mm above the wires, too near "
            f"to take both as thin filaments. Use a gap of {np.ceil(gap_mm - clear_mm + least_mm):g} mm or more"
        )


def require_signal(key: str, constants: Constants, length_m: float) -> None:
    if (loss_db := constants.propagation_per_m.real * length_m * DB_PER_NEPER) > LOSS_DB_MAX:
        raise OutsideModel(
            f"{key}: it loses {loss_db:.0f} dB from end to end, so stray paths that the model leaves out would "
            "carry more than the line does. Shorten it, or use thicker wire"
        )


def check_pair(keys: tuple[str, str], line: Line, antenna: Antenna, gap_mm: float, hz: float) -> list[str]:
    """Refuse a line and an antenna, given with their keys, or return the warnings about them."""
    (line_key, key), plate = keys, line.mounting.plate
    side_mm = max(antenna.length_mm, antenna.width_mm)
    sizes_mm = {
        f"{line_key}.spacing_mm": line.spacing_mm,
        f"{key}'s longer side": side_mm,
        "the gap": gap_mm + antenna.raised_mm,
        "the offset": abs(antenna.offset_mm + antenna.mounting.offset_mm),
    }
    require_small(sizes_mm, plate, hz)
    require_thin(line_key, line.wire_mm, line.spacing_mm, plate)
    bundle_mm = antenna.wire_mm * np.sqrt(antenna.turns / 0.7)
    clear_mm = gap_mm + 1e3 * float(antenna.path()[:, 2].min())
    require_clear(key, gap_mm, clear_mm, max(line.wire_mm + bundle_mm / 2, side_mm / 200))
    waves = antenna.turns * 2e-3 * (antenna.length_mm + antenna.width_mm) * hz / LIGHT_M_S
    winding = f"{key}.turns: its wire is {waves:.2g} wavelengths long at {hz:g} Hz"
    if waves > 0.25:
        raise OutsideModel(
            f"{winding}. Past a quarter, its turns do not carry one current. Use fewer, or lower the carrier"
        )
    warnings = []
    if waves > 0.05 and not (antenna.winding_pf or antenna.tuning_nf):
        warnings.append(f"{winding}, so it may be near its own resonance. Measure it, and give winding_pf.")
    if antenna.core_permeability > 1 and side_mm > gap_mm + antenna.raised_mm:
        warnings.append(f"{key}: its core is larger than the gap, and will bend the field. That is left out.")
    return warnings
