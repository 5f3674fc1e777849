"""The plan's settings for `speed`."""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from fixtures.files.datafile import Spec
from fixtures.systems.speed.drawing import Arrangement
from procedures.decoders.two_carrier import check_pair
from reports.phrases import say

Gap = Annotated[float, Field(ge=2, le=200)]


class Setup(Spec):
    """One of the patent's arrangements, and what f1 carries."""

    arrangement: Arrangement
    m: int = Field(2, ge=2, le=8)
    modulation: Literal["none", "am", "psk"] = "none"
    phases: Literal[2, 4, 8] = 2

    @model_validator(mode="after")
    def _can_show_a_crossing(self) -> Self:
        if self.arrangement == "c" and self.modulation != "none":
            raise ValueError(
                "modulation: arrangement (c) sends f2 alone, so there is no f1 to carry it. Remove it"
            )
        if self.modulation != "psk" and self.phases != 2:
            raise ValueError('phases: only PSK has phases. Remove it, or set modulation = "psk"')
        if self.arrangement != "c":
            check_pair(self.m, self.phases if self.modulation == "psk" else 1, self.arrangement == "a")
        return self

    @property
    def label(self) -> str:
        if self.arrangement == "c":
            return say("(c) f2 alone")
        fields = {"arrangement": self.arrangement, "m": self.m}
        if self.modulation == "psk":
            return say("({arrangement}) m = {m}, {phases}-PSK", phases=self.phases, **fields)
        if self.modulation == "am":
            return say("({arrangement}) m = {m}, AM", **fields)
        return say("({arrangement}) m = {m}", **fields)

    @property
    def lines(self) -> tuple[str, ...]:
        """The signal's line first, and the reference's last."""
        return ("crossed",) if self.arrangement == "a" else ("crossed", "uncrossed")

    @property
    def carries_data(self) -> bool:
        return self.arrangement == "b" and self.modulation == "psk"

    def plain(self) -> "Setup":
        """The same arrangement with unmodulated carriers."""
        return Setup(arrangement=self.arrangement, m=self.m)


class Settings(Spec):
    setups: tuple[Setup, ...] = Field(min_length=1, max_length=20)
    gaps_mm: tuple[Gap, ...] = Field(min_length=1, max_length=20)
    speeds_m_s: tuple[Annotated[float, Field(ge=0.02, le=3)], ...] = Field(min_length=1, max_length=20)
    each_setup_both_ways: bool = False  # if not, setups that share a gap and a speed take one way each
    drive_v: float = Field(4.0, ge=0.05, le=5)
    rate_hz: float = Field(200e3, ge=50e3, le=2e6)
    am_hz: float = Field(400.0, ge=200, le=800)
    am_depth: float = Field(0.5, ge=0.1, le=0.9)
    baud: float = Field(1000.0, ge=500, le=1000)
    overspeed_trials_pct: tuple[Annotated[float, Field(ge=-50, le=200)], ...] = Field((), max_length=20)
    changing_gap_mm: tuple[Gap, Gap] | None = None
    changing_gap_speed_m_s: float = Field(0.5, ge=0.02, le=3)
    played_km_h: tuple[Annotated[float, Field(ge=1, le=600)], ...] = Field((), max_length=20)
    played_gap_mm: Gap = 20.0
    mapping_speed_m_s: float = Field(0.25, ge=0.02, le=1)

    @field_validator("changing_gap_mm", mode="before")
    @classmethod
    def _empty_leaves_it_out(cls, gaps_mm: object) -> object:
        return tuple(gaps_mm) or None if isinstance(gaps_mm, list) else gaps_mm

    @model_validator(mode="after")
    def _gap_changes(self) -> Self:
        if self.changing_gap_mm and self.changing_gap_mm[0] == self.changing_gap_mm[1]:
            raise ValueError("changing_gap_mm: the gap does not change. Give two different gaps")
        return self
