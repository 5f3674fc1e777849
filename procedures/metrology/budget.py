"""An uncertainty budget: its terms, and how they combine (JCGM 100:2008, the GUM, sections 4, 5 and annex G)."""

import math
from collections.abc import Mapping, Sequence
from typing import Literal, Self

import numpy as np

COVERAGE = 0.9544997361036416  # the probability that k = 2 gives when the degrees of freedom are infinite

Budget = dict[str, float]  # standard uncertainties by name. A plain number is a term of unstated type


class Term(float):
    """A standard uncertainty that knows how it was evaluated. Arithmetic gives a plain number: use `scaled`."""

    kind: Literal["A", "B"]
    source: str
    dof: float

    def __new__(cls, standard: float, kind: Literal["A", "B"], source: str, dof: float = math.inf) -> Self:
        term = super().__new__(cls, abs(standard))
        term.kind, term.source, term.dof = kind, source, dof
        return term

    def __getnewargs__(self) -> tuple[float, str, str, float]:  # type: ignore[override]
        return float(self), self.kind, self.source, self.dof


def type_a(standard: float, dof: float, source: str) -> Term:
    """A term from the statistics of this run's own samples, with their degrees of freedom."""
    return Term(standard, "A", source, max(1.0, dof))


def type_b(standard: float, source: str) -> Term:
    """A term from a calibration, a data sheet or a derivation."""
    return Term(standard, "B", source)


def standard_error(values: Sequence[float], source: str) -> Term:
    """The uncertainty of the mean of two or more independent repeats."""
    return type_a(float(np.std(values, ddof=1)) / math.sqrt(len(values)), len(values) - 1, source)


def times(term: float, factor: float) -> float:
    """A term multiplied by a sensitivity coefficient, keeping its type and source."""
    if isinstance(term, Term):
        return Term(term * factor, term.kind, term.source, term.dof)
    return abs(term * factor)


def scaled(budget: Mapping[str, float], factor: float) -> Budget:
    """A whole budget in another unit."""
    return {name: times(term, factor) for name, term in budget.items()}


def effective_dof(budget: Mapping[str, float]) -> float:
    """The degrees of freedom of the combined uncertainty, by the Welch–Satterthwaite formula."""
    combined = math.hypot(*budget.values())
    if not 0 < combined < math.inf:
        return math.inf
    shares = sum((term / combined) ** 4 / term.dof for term in budget.values() if isinstance(term, Term))
    return 1 / shares if shares else math.inf


def coverage_factor(budget: Mapping[str, float]) -> float:
    """Student's t for 95.45 % at the budget's effective degrees of freedom. It is 2 when they are many."""
    dof = effective_dof(budget)
    if dof > 1e6:
        return 2.0
    from scipy.special import stdtrit

    return float(stdtrit(dof, (1 + COVERAGE) / 2))


def expanded(budget: Mapping[str, float]) -> float:
    """The half-width of the interval that holds the true value with a probability of 95.45 %."""
    return coverage_factor(budget) * math.hypot(*budget.values())
