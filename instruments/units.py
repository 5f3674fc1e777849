"""Units of resistance and inductance, as people write them."""

import re
import unicodedata

from instruments.roles import MeterQuantity

# After NFKC, which turns the micro and ohm signs into Greek letters. Case matters only for m and M.
PREFIXES = {"": 1.0, "n": 1e-9, "u": 1e-6, "μ": 1e-6, "m": 1e-3, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
_UNIT = re.compile(rf"([{''.join(PREFIXES)}]?) ?(?:(Ω|(?i:ohms?)|オーム)|(?i:h|henry|henries))")


def meter_unit(text: str) -> tuple[MeterQuantity, float] | None:
    """The quantity that a unit such as `mΩ` or `uH` measures, and the unit's size in ohms or henries."""
    found = _UNIT.fullmatch(unicodedata.normalize("NFKC", text).strip())
    return found and ("resistance" if found[2] else "inductance", PREFIXES[found[1]])
