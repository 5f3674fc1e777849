"""What a procedure is: stages that capture, and then judge what they captured.

A system named `three-wire` has its procedure at `procedures.three_wire.PROCEDURE` and its built-in plan
in `plans/three-wire.toml`. Capturing and judging are kept apart so that a stored run can be judged again.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import TYPE_CHECKING, Generic, TypeVar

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
    # On the worst of many: a better reading that is so much less certain that it could be the true worst.
    rival: "Figure | None" = field(default=None, compare=False, repr=False)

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

    worst = max(figures, key=rank, default=None)
    if worst is None or not math.isfinite(rank(worst)):
        return worst
    worst = _widened(worst, [(rank(worst) - rank(figure), figure) for figure in figures])
    furthest = max([*figures, *(figure.rival for figure in figures if figure.rival)], key=reach)
    return replace(worst, rival=furthest if reach(furthest) > reach(worst) else None)


def _widened(worst: Figure, behind: list[tuple[float, Figure]]) -> Figure:
    """The worst of n readings that differ only by noise is worse than the truth.

    So its "noise" term is widened until all n intervals hold together (Šidák's correction). The n are the
    readings that noise could have put first; `behind` gives how far each reading is from the worst.
    """
    if not (noise := worst.budget.get("noise", 0.0)) > 0:
        return worst
    close = sum(by <= 2.5 * math.hypot(noise, figure.budget.get("noise", 0.0)) for by, figure in behind)
    if close < 2:
        return worst
    k = NormalDist().inv_cdf((1 + _COVERAGE ** (1 / close)) / 2)
    widening = max(noise * math.sqrt(k**2 / 4 - 1), worst.budget.get("worst of many", 0.0))
    return replace(worst, budget={**worst.budget, "worst of many": widening})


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


@dataclass(frozen=True)
class Procedure(Generic[SettingsT, DrawingT]):
    """`stages` and `needs` raise ValueError("field: problem. Fix") if the settings do not suit the drawing."""

    title: str
    method: str  # a paragraph for the certificate
    settings: type[SettingsT]
    quantities: tuple[Quantity, ...]  # all that any stage may measure
    stages: Callable[[SettingsT, DrawingT], Sequence[Stage]]
    needs: Callable[[SettingsT, DrawingT], Needs]
