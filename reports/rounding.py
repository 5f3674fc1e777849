"""Rounding a result for display. Nothing here is used to judge it."""

from dataclasses import dataclass
from decimal import ROUND_HALF_EVEN, Context, Decimal

from reports.phrases import joined, say
from reports.record import OPERATOR_CHECKS, Measurement

_EXACT = Context(prec=800, rounding=ROUND_HALF_EVEN)  # wide enough for the sum of any two floats


@dataclass(frozen=True)
class Shown:
    """A result's figures as text, without the unit. A figure that is absent is empty."""

    value: str
    uncertainty: str
    low: str
    high: str
    expected: str = ""

    @property
    def limits(self) -> str:
        return joined(filter(None, (self._range, self.expected)), "; ") or say("none")

    @property
    def _range(self) -> str:
        if self.low and self.high:
            between = say("{low} to {high}", low=self.low, high=self.high)
            return f"= {self.low}" if self.low == self.high else between
        if self.low or self.high:
            return f"≥ {self.low}" if self.low else f"≤ {self.high}"
        return ""


def _decimal(number: float | None) -> Decimal | None:
    return None if number is None else Decimal(repr(number))


def _at(number: Decimal, place: int) -> Decimal:
    return _EXACT.quantize(number, Decimal(1).scaleb(place))


def _significant(number: Decimal, digits: int) -> Decimal:
    return _EXACT.normalize(_at(number, number.adjusted() - digits + 1))


def _text(number: Decimal | None) -> str:
    if number is None:
        return ""
    if not number:
        return f"{abs(number):f}" if number.adjusted() > -10 else "0"
    return f"{number:f}" if -7 <= number.adjusted() <= 11 else f"{number:e}"


def _words(value: object) -> str:
    if isinstance(value, bool):
        return say("yes") if value else say("no")
    return "" if value is None else str(value) or say("(empty)")


def _sides(value: Decimal, spread: Decimal | None, *limits: Decimal | None) -> list[Decimal]:
    """Whether the value is below, on or above each limit and each edge of its guard band."""
    band = spread or Decimal(0)
    return [
        value.compare(_EXACT.add(limit, offset))
        for limit in limits
        if limit is not None
        for offset in (-band, Decimal(0), band)
    ]


def shown(measurement: Measurement) -> Shown:
    """Give the uncertainty two digits and the value the same last place (JCGM 100, 7.2.6).

    Digits are added until the printed figures fall on the same side of every limit and guard band as
    the stored ones, so a reader who redoes the comparison reaches the same verdict.
    """
    if measurement.procedure == OPERATOR_CHECKS:  # stored as 1 or 0, but read as the answer
        answer = "" if measurement.value is None else say("PASS") if measurement.value else say("FAIL")
        return Shown(answer, "", "", "", say("PASS"))
    value, spread = _decimal(measurement.number), _decimal(measurement.uncertainty)
    limits = _decimal(measurement.low), _decimal(measurement.high)
    for extra in range(700):
        low, high = (None if limit is None else _significant(limit, 7 + extra) for limit in limits)
        if value is None:
            return Shown(_words(measurement.value), "", _text(low), _text(high), measurement.expected)
        if spread:
            place = _significant(spread, 2).adjusted() - 1 - extra
            near_value, near_spread = _at(value, place), _at(spread, place)
        else:
            whole = value == value.to_integral_value()
            near_value = _EXACT.normalize(value) if whole else _significant(value, 4 + extra)
            near_spread = None
        if _sides(near_value, near_spread, low, high) == _sides(value, spread, *limits):
            break
    return Shown(_text(near_value), _text(near_spread), _text(low), _text(high), measurement.expected)


def with_uncertainty(value: float, uncertainty: float) -> tuple[str, str]:
    """A value that has no limit, and its uncertainty to two digits. Without one, the value gets two."""
    if not uncertainty:
        return _text(_significant(Decimal(repr(value)), 2)), "–"
    spread = _significant(Decimal(repr(uncertainty)), 2)
    return _text(_at(Decimal(repr(value)), spread.adjusted() - 1)), _text(spread)


def sentence(measurement: Measurement) -> str:
    """Such as `1.520 ± 0.024 mm, limit ≤ 1 mm`."""
    figures = shown(measurement)
    unit = f" {measurement.unit}" if measurement.unit else ""
    spread = f" ± {figures.uncertainty}" if figures.uncertainty else ""
    value = joined((figures.value, spread, unit), "") if figures.value else say("no reading")
    if not measurement.has_limit or measurement.procedure == OPERATOR_CHECKS:
        return value
    return say("{value}, limit {limits}", value=value, limits=limits_with_unit(measurement))


def limits_with_unit(measurement: Measurement) -> str:
    return joined(filter(None, (shown(measurement).limits, measurement.unit)), " ")
