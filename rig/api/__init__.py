"""The names of `import looprig`. They are kept working in every later release.

docs/reference/python.md describes each. Whatever is slow to import is imported when it is first used.
"""

from fixtures.dut_models.model import Defect, DutModel, Only, Response, Stimulus, Tone
from fixtures.files.datafile import InputError, Spec
from fixtures.files.fixture import Fixture, Outline
from fixtures.physics.field import mutual_h
from instruments.errors import RigError
from instruments.roles import (
    Acquisition,
    Arbitrary,
    Block,
    CarriageLimits,
    GeneratorCapabilities,
    Identity,
    MeterReading,
    MeterRequest,
    Move,
    Sine,
)
from procedures.acquisition.capture import Capture
from procedures.acquisition.recorder import Listen, Recorder
from procedures.acquisition.session import Session
from procedures.framework.plan import Plan
from procedures.framework.plotting import series
from procedures.framework.step import Step, StepData, StepResult
from procedures.framework.system import BenchRequirements, System
from procedures.metrology.accuracy import BenchAccuracy, rectangular
from procedures.metrology.measurement import Limit, MeasuredValue, MeasurementSpec
from procedures.metrology.worst_case import largest, smallest
from reports.errors import StoreError
from reports.record import Chart, HeatMap, Mark, Measurement, Record, Table
from rig.api.results import Run, find_runs, load_plan, open_run
from rig.api.running import run
from rig.bench.driver import Driver
from rig.commissioning.conformance import DriverConformance

__all__ = [
    "Acquisition",
    "Arbitrary",
    "BenchAccuracy",
    "BenchRequirements",
    "Block",
    "Capture",
    "CarriageLimits",
    "Chart",
    "Defect",
    "Driver",
    "DriverConformance",
    "DutModel",
    "Fixture",
    "GeneratorCapabilities",
    "HeatMap",
    "Identity",
    "InputError",
    "Limit",
    "Listen",
    "Mark",
    "MeasuredValue",
    "Measurement",
    "MeasurementSpec",
    "MeterReading",
    "MeterRequest",
    "Move",
    "Only",
    "Outline",
    "Plan",
    "Record",
    "Recorder",
    "Response",
    "RigError",
    "Run",
    "Session",
    "Sine",
    "Spec",
    "Step",
    "StepData",
    "StepResult",
    "Stimulus",
    "StoreError",
    "System",
    "Table",
    "Tone",
    "find_runs",
    "largest",
    "load_plan",
    "mutual_h",
    "open_run",
    "rectangular",
    "run",
    "series",
    "smallest",
]
