"""What a plan may set for block detection."""

from typing import Annotated

from pydantic import Field

from fixtures.files.datafile import Spec

Gap = Annotated[float, Field(ge=1, le=200)]
Speed = Annotated[float, Field(ge=0.1, le=10)]


class Settings(Spec):
    gaps_mm: tuple[Gap, ...] = Field((10.0, 20.0, 30.0), min_length=1, max_length=10)
    speeds_m_s: tuple[Speed, ...] = Field((0.4, 0.7, 1.1), min_length=1, max_length=10)
    setback_speed_m_s: Speed = 0.15
    rate_hz: float = Field(125e3, ge=40e3, le=2e6)
