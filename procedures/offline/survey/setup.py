"""What the surveyor states about a pass. looprig can check little of it, so the report prints it all."""

import re
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Self

from pydantic import Field, ValidationError, model_validator

from fixtures.files.datafile import InputError, Spec, suggest
from fixtures.physics.parts import SitePosition
from instruments.errors import RigError

ChannelName = Annotated[str, Field(min_length=1, max_length=200)]

_AT_TIME = re.compile(r"(\d{1,9}(?:\.(\d{1,9}))?) ?s")
_AT_CROSSING = re.compile(r"crossing ?(\d{1,5})")


class NoVerdict(RigError):
    """The recording cannot support a verdict. The survey is an ERROR, and the message says why."""


class Accuracy(Spec):
    """How far the surveyor's own equipment may be out. Each is the half-width of a rectangular distribution."""

    origin_mm: float | None = Field(None, ge=0, le=1e4)  # None stands for one step of the encoder
    step_percent: float | None = Field(None, ge=0, le=10)  # None takes it from the trend of the errors
    mark_mm: float = Field(1.0, ge=0, le=1e4)
    pitch_deg: float = Field(0.5, ge=0, le=10)  # of the antenna, against the drawing
    delay_ms: float = Field(0.1, ge=0, le=1e3)  # between the antenna's channel and the position's


class KnownMark(Spec):
    """A place whose true position is known. `when` is a time such as `12.5s`, or a crossing such as `crossing3`."""

    when: str = Field(max_length=40)
    at_mm: SitePosition

    @model_validator(mode="after")
    def _is_understood(self) -> Self:
        if self.times_s is None and self.crossing is None:
            raise ValueError(f"`{self.when}` is neither a time, as in 12.5s, nor a crossing, as in crossing3")
        return self

    @property
    def times_s(self) -> tuple[float, float] | None:
        """The earliest and the latest that the time may be: it is good to half of its last digit."""
        if (found := _AT_TIME.fullmatch(self.when)) is None:
            return None
        half_s = 0.5 * 10 ** -len(found[2] or "")
        return float(found[1]) - half_s, float(found[1]) + half_s

    @property
    def crossing(self) -> int | None:
        """The crossing's index in the drawing, from 0."""
        return int(found[1]) - 1 if (found := _AT_CROSSING.fullmatch(self.when)) else None


class Setup(Spec):
    """The keys are the flags of `looprig survey`. Lengths are in mm and the carrier in Hz."""

    signal: ChannelName
    reference: ChannelName
    carrier: float = Field(ge=500, le=1e9)
    gap: float = Field(ge=2, le=2000)
    encoder: tuple[ChannelName, ChannelName] | None = None
    distance: ChannelName | None = None
    step: float | None = Field(None, ge=-1e9, le=1e9)  # for each edge, or for each unit of `distance`
    origin: SitePosition
    mark: tuple[KnownMark, ...] = ()
    between: tuple[SitePosition, SitePosition] | None = None
    rate: float | None = Field(None, gt=0, le=1e12)
    accuracy: Accuracy = Accuracy()

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if (self.encoder is None) == (self.distance is None):
            raise ValueError("give either --encoder CH,CH or --distance CH")
        if self.step == 0 or (self.encoder and (self.step is None or self.step < 0)):
            raise ValueError("--step: give the travel from one edge of the encoder to the next, above 0 mm")
        if len(self.mark) not in (0, 2):
            raise ValueError("--mark: give two marks, or none")
        if self.mark and (self.mark[0].at_mm == self.mark[1].at_mm or self.mark[0].when == self.mark[1].when):
            raise ValueError("--mark: the two marks are the same. Choose two that lie far apart")
        if self.between and self.between[0] >= self.between[1]:
            raise ValueError("--between: give the lower position first")
        return self


def setup_from(flags: Mapping[str, str | None], marks: Sequence[str], accuracies: Sequence[str]) -> Setup:
    """The set-up from text as it was typed, by each flag's name. A flag that is None or empty was not given."""
    data: dict[str, Any] = {}
    for name, typed in flags.items():
        if typed and name in ("encoder", "between"):
            data[name] = [part.strip() for part in typed.split(",")]
            if len(data[name]) != 2:
                raise InputError(f"--{name}: give two, with a comma between them, not {typed!r}.")
        elif typed and name in ("carrier", "rate"):
            data[name] = re.sub(r"(?<=\d) ?([kM])$", lambda unit: "e3" if unit[1] == "k" else "e6", typed)
        elif typed:
            data[name] = typed

    def pairs(flag: str, typed: Sequence[str], example: str) -> list[tuple[str, str]]:
        if bad := [each for each in typed if each.count("=") != 1]:
            raise InputError(f"--{flag}: write it as in {example}, not {bad[0]!r}.")
        return [(key.strip().lower(), value) for key, value in (each.split("=") for each in typed)]

    data["mark"] = [{"when": when, "at_mm": mm} for when, mm in pairs("mark", marks, "12.5s=40000")]
    data["accuracy"] = dict(pairs("accuracy", accuracies, "origin_mm=2"))
    if unknown := [name for name in data["accuracy"] if name not in Accuracy.model_fields]:
        raise InputError(
            f"--accuracy: `{unknown[0]}` is not known. {suggest(unknown[0], Accuracy.model_fields)}"
        )
    try:
        return Setup.model_validate(data)
    except ValidationError as error:
        problem = error.errors()[0]
    flag = "".join(f"--{name}: " for name in problem["loc"][:1])
    said = (
        problem["msg"]
        .removeprefix("Value error, ")
        .removeprefix("Input ")
        .replace("Field required", "give it")
    )
    value = f", not {problem['input']!r}" if isinstance(problem["input"], str) else ""
    raise InputError(f"{flag}{said.partition(', unable to parse')[0]}{value}.")
