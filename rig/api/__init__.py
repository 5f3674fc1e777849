"""The names of `import looprig`. They are kept working in every later release."""

from fixtures.files.datafile import InputError, Spec
from fixtures.files.fixture import Fixture
from instruments.errors import RigError
from instruments.roles import Move, Sine
from procedures.acquisition.capture import Capture
from procedures.acquisition.recorder import Listen
from procedures.acquisition.session import Session
from procedures.framework.plotting import series
from procedures.framework.step import Step, StepData, StepResult
from procedures.framework.system import BenchRequirements, System
from procedures.metrology.measurement import Limit, MeasuredValue, MeasurementSpec
from procedures.metrology.worst_case import largest, smallest
from reports.record import Chart, Table

__all__ = [
    "BenchRequirements",
    "Capture",
    "Chart",
    "Fixture",
    "InputError",
    "Limit",
    "Listen",
    "MeasuredValue",
    "MeasurementSpec",
    "Move",
    "RigError",
    "Session",
    "Sine",
    "Spec",
    "Step",
    "StepData",
    "StepResult",
    "System",
    "Table",
    "largest",
    "series",
    "smallest",
]
