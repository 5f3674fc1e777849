"""The budget term for a modulated signal's level. The demodulator's gain is exactly one only at the tone itself."""

from procedures.metrology.accuracy import rectangular
from procedures.metrology.budget import Budget, type_b
from reports.phrases import say

FLATNESS_DB: Budget = {
    say("filter"): type_b(rectangular(0.05), say("the demodulator's specified flatness, rectangular"))
}
