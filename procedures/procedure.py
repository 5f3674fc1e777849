"""What a procedure is: stages that capture, and then judge what they captured.

A system named `three-wire` has its procedure at `procedures.three_wire.PROCEDURE` and its built-in plan
in `plans/three-wire.toml`. Capturing and judging are kept apart so that a stored run can be judged again.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import TYPE_CHECKING, Generic, Literal, TypeVar

from fixtures.datafile import Spec
from fixtures.drawing import Fixture
from procedures.capture import Capture
from procedures.tolerances import Tolerances
from reports.record import Exhibit

if TYPE_CHECKING:
    from procedures.session import Session

_COVERAGE = 0.9545  # of k = 2

SettingsT = TypeVar("SettingsT", bound=Spec)
DrawingT = TypeVar("DrawingT", bound=Fixture)


@dataclass(frozen=True)
class Quantity:
    """Something that is measured and judged. Its name is unique among all procedures; a plan gives its limits."""

    name: str
    title: str
    unit: str = ""


@dataclass(frozen=True)
class Figure:
    """A measured value. None means that the unit gave nothing to measure, which fails; `where` says why."""

    value: float | None
    budget: Mapping[str, float] = field(default_factory=dict)  # standard uncertainties; empty for a count
    where: str = ""
    position_m: float | None = None
    # Set on the worst of many readings, since a better reading may yet have a worse verdict: it may be so
    # uncertain that it reaches the limit, or so certain that it proves a failure.
    rivals: tuple["Figure", ...] = field(default=(), compare=False, repr=False)
    side: Literal["low", "high"] = field(default="high", compare=False, repr=False)  # the limit they threaten

    @property
    def uncertainty(self) -> float:
        """Expanded, with k = 2."""
        return 2 * math.hypot(*self.budget.values())


def largest(figures: Iterable[Figure], otherwise: str = "nothing could be measured") -> Figure:
    """The worst of figures that must stay low. One without a value is worse than any."""
    return _worst(list(figures), 1) or Figure(None, where=otherwise)


def smallest(figures: Iterable[Figure], otherwise: str = "nothing could be measured") -> Figure:
    """The worst of figures that must stay high."""
    return _worst(list(figures), -1) or Figure(None, where=otherwise)


def _worst(figures: list[Figure], sign: int) -> Figure | None:
    def rank(figure: Figure) -> float:
        return math.inf if figure.value is None or math.isnan(figure.value) else sign * figure.value

    def reach(figure: Figure) -> float:
        return rank(figure) + figure.uncertainty if math.isfinite(figure.uncertainty) else math.inf

    def proven(figure: Figure) -> float:
        return rank(figure) - figure.uncertainty if math.isfinite(figure.uncertainty) else -math.inf

    worst = max(figures, key=rank, default=None)
    if worst is None or not math.isfinite(rank(worst)):
        return worst
    k = _joint_coverage(worst, [(rank(worst) - rank(figure), figure) for figure in figures])
    readings = [*figures, *(rival for figure in figures for rival in figure.rivals)]
    rivals = max((_widened(figure, k) for figure in readings), key=proven), max(readings, key=reach)
    return replace(
        _widened(worst, k),
        rivals=tuple(replace(rival, rivals=()) for rival in rivals),
        side="high" if sign > 0 else "low",
    )


def _joint_coverage(worst: Figure, behind: list[tuple[float, Figure]]) -> float:
    """The coverage factor at which n noisy intervals all hold together (Šidák's correction).

    The worst of n readings that differ only by noise is worse than the truth. The n are the readings that
    noise could have put first; `behind` gives how far each reading is from the worst.
    """
    noise = worst.budget.get("noise", 0.0)
    close = sum(by <= 2.5 * math.hypot(noise, figure.budget.get("noise", 0.0)) for by, figure in behind)
    return NormalDist().inv_cdf((1 + _COVERAGE ** (1 / close)) / 2) if noise > 0 and close > 1 else 2.0


def _widened(figure: Figure, k: float) -> Figure:
    """Add the budget term that takes the "noise" term from a coverage factor of 2 to `k`."""
    widening = figure.budget.get("noise", 0.0) * math.sqrt(k**2 / 4 - 1)
    if not widening > figure.budget.get("worst of many", 0.0):
        return figure
    return replace(figure, budget={**figure.budget, "worst of many": widening})


@dataclass(frozen=True)
class Findings:
    figures: Mapping[str, Figure]  # one for each of the stage's quantities, by name
    exhibits: Sequence[Exhibit] = ()


@dataclass(frozen=True)
class Evidence:
    """What a judge may look at: the captures of its stage and of the procedure's earlier stages."""

    captures: Mapping[str, Capture]  # by name, in the order taken
    tolerances: Tolerances
    limits: Mapping[str, tuple[float | None, float | None]]  # for drawing on exhibits

    def named(self, prefix: str) -> list[Capture]:
        return [capture for name, capture in self.captures.items() if name.startswith(prefix)]


@dataclass(frozen=True)
class Stage:
    """The generator is switched off and the relays are released after each stage.

    `judge` is a pure function that never raises for a bad unit. It raises RigError if the captures show
    that the rig was at fault.
    """

    title: str
    quantities: tuple[Quantity, ...]
    acquire: Callable[["Session"], None]
    judge: Callable[[Evidence], Findings]
    captures: int  # exactly how many `acquire` takes
    gate: bool = False  # if it fails, the procedure's later stages are not run


@dataclass(frozen=True)
class Needs:
    """What a procedure asks of the bench. It is checked before anything is energised."""

    position_m: tuple[float, float]
    gap_m: tuple[float, float]
    speed_m_s: float
    carriers_hz: tuple[float, ...]  # the self-test proves the wired inputs at each
    rate_hz: float
    amplitude_v: float
    sums_channels: bool = False
    arbitrary_points: int = 0
    # For each field above that a bench may fall short of, the keys of the plan or the fixture that decide it.
    set_by: Mapping[str, str] = field(default_factory=dict, compare=False)


BY_PLAN, UNWIRED = "left out by the plan", "not wired in the fixture"
# A measurement, or in words any other part of the test, and the reason why it is left out.
LeftOut = tuple[Quantity | str, str]


@dataclass(frozen=True)
class Procedure(Generic[SettingsT, DrawingT]):
    """`stages` and `needs` raise ValueError("field: problem. Fix") if the settings do not suit the drawing."""

    title: str
    method: str  # a paragraph for the certificate
    settings: type[SettingsT]
    quantities: tuple[Quantity, ...]  # all that any stage may measure
    stages: Callable[[SettingsT, DrawingT], Sequence[Stage]]
    needs: Callable[[SettingsT, DrawingT], Needs]
    # What these settings and this wiring leave out. A quantity that no stage measures is reported even if
    # it is not given here, but then without its own reason.
    omissions: Callable[[SettingsT, DrawingT], Iterable[LeftOut]]
    # For a line with crossings: raises ValueError, as `stages` does, if the drawing's predicted field shows
    # that a flawless unit would fail. Stored runs are replayed without it.
    forecast: Callable[[SettingsT, DrawingT], None] | None = None
