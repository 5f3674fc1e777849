"""How each term of a survey's budgets was evaluated."""

from collections.abc import Mapping

from procedures.metrology import terms
from procedures.metrology.budget import Budget, Term, type_b
from reports.phrases import say

_LEAKAGE = say("the scatter of the leakage among neighbouring crossings, already widened by Student's t")
_SOURCES = {
    "interference": say("the shift of the nulls in quadrature, taken to be as large in phase"),
    "steel and sway": say("the step in level that the neighbouring crossings lack, rectangular"),
    "encoder": say("half a step at the origin and half at the crossing, triangular"),
    "antenna pitch": say("the accuracy stated for the survey, rectangular"),
    "channel delay": say("the accuracy stated for the survey, rectangular"),
    "origin": say("the accuracy stated for the survey, or else one step, rectangular"),
    "wheel": say("the accuracy stated for the survey, or else the trend of the errors, rectangular"),
    "marks": say("the uncertainty of the marks, carried along the line"),
}


def typed(standards: Mapping[str, float], noise_dof: float) -> Budget:
    """Standard uncertainties by name, each with its type and its source."""
    budget: Budget = {}
    for name, standard in standards.items():
        if name == "noise":
            budget |= terms.noise(standard, noise_dof)
        elif name == "leakage":
            budget[name] = Term(standard, "A", _LEAKAGE)
        else:
            budget[name] = type_b(standard, _SOURCES[name])
    return budget
