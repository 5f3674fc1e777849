"""A person as the driver: the operator reads a meter and types what it shows."""

import re
import unicodedata
from decimal import Decimal

from instruments.errors import RigError
from instruments.phrases import say
from instruments.roles import Identity, MeterAccuracy, MeterQuantity, MeterReading, MeterRequest
from instruments.units import PREFIXES, meter_unit

TYPED = say("read and typed by the operator")
_TRIES = 20
_LENGTH_MAX = 60
_EXAMPLES = {"resistance": say("47.3 ohm or 1.25 kohm"), "inductance": "820 uH or 1.25 mH"}
_OVERLOAD = re.compile(r"(?i)(?:[O0]\.?L\.?|OPEN|OVER|OVLD|OVERLOAD)(?: ?[kmu]?(?:Ω|ohms?|H))?")
_NUMBER = re.compile(r"([+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][+-]?[0-9]{1,2})?) ?([^0-9.,]*)")
_MAY_BE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")


def parse_reading(text: str, quantity: MeterQuantity) -> tuple[float | None, float]:
    """The value in ohms or henries, or None for an overload, and the worth of its last digit.

    Raises ValueError, in words for the operator, unless the text can mean only one thing.
    """
    if any(unicodedata.category(each) == "No" for each in text):  # NFKC would make 103 of 10³
        raise ValueError("Type it in plain digits.")
    text = " ".join(
        unicodedata.normalize("NFKC", text).translate({0x2212: "-", 0x3002: ".", 0x3001: ","}).split()
    )
    if _OVERLOAD.fullmatch(text):
        return None, 0.0
    if len(text) > _LENGTH_MAX or not (found := _NUMBER.fullmatch(text)):
        raise ValueError("Type one number, without thousands separators, and then its unit.")
    digits, unit_text = found.groups()
    if _MAY_BE_THOUSANDS.fullmatch(digits):
        raise ValueError(f"Type {digits.replace(',', '.')} or {digits.replace(',', '')}, whichever you mean.")
    if unit_text in PREFIXES:  # a meter changes its range by itself, so a bare number could be in any unit
        raise ValueError("Type the unit too, as the meter shows it.")
    if unit_text.upper() in ("MOHM", "MOHMS", "MH") and unit_text.isupper():
        raise ValueError("With Caps Lock on, M may be milli or mega. Type mohm, Mohm or mH.")
    if (unit := meter_unit(unit_text)) is None or unit[0] != quantity:
        raise ValueError(f"“{unit_text}” is not a unit of {quantity}.")
    number = Decimal(digits.replace(",", "."))
    if number < 0:
        raise ValueError(f"A negative {quantity} means that the meter is wrongly zeroed or connected.")
    return float(number) * unit[1], 10.0 ** int(number.as_tuple().exponent) * unit[1]


class TypedMeter:
    """The `Meter` role."""

    is_typed = True

    def __init__(self, identity: Identity, accuracy: MeterAccuracy) -> None:
        self.identity, self._accuracy = identity, accuracy
        self._closed = False

    def read(self, request: MeterRequest) -> MeterReading:
        if self._closed:
            raise RigError(say("The meter has been closed. Open it again to use it."))
        quantity, meter = request.quantity, self.identity
        self._accuracy.of(quantity, 0.0)  # if none is stated, say so before troubling the operator
        at = say(" at {frequency_hz:g} Hz", frequency_hz=request.frequency_hz) * (quantity == "inductance")
        question = say(
            "Measure the {quantity} across “{across}”{at} with the {maker} {model}, serial {serial}. "
            "Type the reading with its unit, such as {examples}, or OL for an overload.",
            quantity=say("resistance")
            if quantity == "resistance"
            else say("inductance")
            if quantity == "inductance"
            else quantity,
            across=request.across,
            at=at,
            maker=meter.maker,
            model=meter.model,
            serial=meter.serial,
            examples=_EXAMPLES[quantity],
        )
        problem = ""
        for _ in range(_TRIES):
            answer = request.ask(problem + question).strip()
            try:
                value, resolution = parse_reading(answer, quantity)
            except ValueError as error:
                problem = say("“{answer}” was not taken. {error} ", answer=answer[:_LENGTH_MAX], error=error)
                continue
            accuracy = self._accuracy.of(quantity, value or 0.0)
            return MeterReading(
                value, accuracy, resolution, say("typed by the operator as “{answer}”", answer=answer)
            )
        raise RigError(
            say(
                "No reading of the meter was understood in {tries} tries. {problem}Test the unit again.",
                tries=_TRIES,
                problem=problem,
            )
        )

    def close(self) -> None:
        self._closed = True
