"""Types and validators for the settings that several systems have in their plans."""

from typing import Annotated, TypeVar

from pydantic import AfterValidator, Field

T = TypeVar("T")


def _each_once(values: tuple[T, ...]) -> tuple[T, ...]:
    """Captures are named after these values, to six digits, so two that print alike count as one."""
    if len({f"{value:g}" if isinstance(value, float) else value for value in values}) < len(values):
        raise ValueError("an entry is repeated. List each once")
    return values


Distinct = Annotated[tuple[T, ...], AfterValidator(_each_once)]  # a list in which no entry is repeated
GapMm = Annotated[float, Field(gt=0, le=200)]
WideGapMm = Annotated[float, Field(ge=1, le=200)]  # for a system that is not specified below 1 mm
SpeedMS = Annotated[float, Field(ge=0.02, le=5)]
DriveV = Annotated[float, Field(ge=0.1, le=10)]  # the generator's peak amplitude
