"""The run record: everything that a certificate says, as plain versioned data."""

from datetime import date, datetime
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from reports.phrasebook import Phrasebook, Text, collected, restored

RECORD_FORMAT = 1
OPERATOR_CHECKS = (
    "operator checks"  # in place of a procedure's name, for the questions in a plan's [[checks]]
)

Outcome = Literal["PASS", "FAIL", "INCONCLUSIVE", "ERROR", "ABORTED"]
Verdict = Literal["PASS", "FAIL", "INCONCLUSIVE", "NOT_MEASURED"]
DecisionRule = Literal["guard-band", "simple"]


def added_field(default: Any) -> Any:
    """A field added since release 0.1. At its default it is not written, so older records keep their checksums."""
    return Field(default, exclude_if=lambda value: bool(value == default))


class Part(BaseModel):
    """Fields that a later release has added are kept, and written out again, though they are not understood."""

    model_config = ConfigDict(frozen=True, extra="allow", allow_inf_nan=False)


class Worded(Part):
    """A part that is stored whole. Its last field is `phrases`, from which its texts print in any language."""

    @model_validator(mode="after")
    def _restore_phrases(self) -> Self:
        if book := vars(self)["phrases"]:
            vars(self).update(vars(restored(self, book)))
        return self

    def with_phrases(self) -> Self:
        """Ready to be stored: `phrases` covers its texts as they now are."""
        return self.model_copy(update={"phrases": collected(self)})


class TermBasis(Part):
    """How one term of an uncertainty budget was evaluated."""

    type: Literal["A", "B"]
    source: Text
    dof: float | None = None  # degrees of freedom; None is infinite


class Measurement(Part):
    """One judged result.

    `value` is None in two cases: the unit gave nothing to measure (FAIL, and `where` says why), or the run
    never got that far (NOT_MEASURED).
    """

    name: str
    procedure: str
    title: Text
    value: float | bool | str | None
    unit: Text
    low: float | None
    high: float | None
    uncertainty: float | None  # expanded, for 95.45 %; 0 for a count
    verdict: Verdict
    budget: dict[Text, float] = {}  # standard uncertainty by source
    where: Text = ""  # the worst case, in words: "crossing 3 at 500.0 mm, gap 30 mm"
    position_m: float | None = None  # the same place on the track, if it has one
    expected: Text = added_field("")  # in words, any limit other than `low` and `high`: "= 1.2"
    basis: dict[Text, TermBasis] = added_field({})  # of each term of `budget` that states it
    coverage_factor: float = added_field(2.0)

    @property
    def number(self) -> float | None:
        """The value, unless it is text or a boolean."""
        return None if isinstance(self.value, str | bool) else self.value

    @property
    def has_limit(self) -> bool:
        """A plain OpenHTF phase may note a value without holding it to anything."""
        return self.low is not None or self.high is not None or bool(self.expected)


class Omission(Part):
    """Something that the plan's settings or the fixture's wiring left out, so that a PASS does not cover it."""

    procedure: str
    what: Text
    why: Text
    measurement: str = ""  # its name, if a whole measurement was left out


class Diagnosis(Part):
    """What a step or a phase concluded about the DUT, such as the likely cause of a failure.

    `description` says it all in sentences. The other fields are empty if a step or a phase gave only a
    sentence, and if the cause is not known.
    """

    procedure: str
    description: Text
    cause: Text = added_field("")
    part: Text = added_field("")  # to look at
    confirm: Text = added_field("")  # how to make sure
    extent: str = added_field("")  # "whole" for a fault of the whole unit, "local" for one at `place`
    place: Text = added_field("")
    position_m: float | None = added_field(None)  # the same place on the track, if it has one


class StepRecord(Part):
    """What one step acquired. A step that was skipped or cut short has none."""

    procedure: str
    name: str
    captures: list[str] = []  # their names in the store
    readings: dict[str, Any] = {}  # single values, such as a meter's, by name
    # The earlier steps whose captures or readings it was judged from, as `procedure/name`. None if not known.
    uses: list[str] | None = added_field(None)
    exhibits: int = added_field(0)  # how many of its section's are its own
    not_tested: list[Omission] = added_field([])  # what it found that it had to leave out


class Series(Part):
    label: Text
    x: list[float]
    y: list[float | None]  # None breaks the line
    style: Literal["line", "points", "steps"] = "line"
    filled: bool = False  # each unbroken piece is the outline of a shape, such as a bar
    # A curve to compare with, drawn as a pale band. The nth takes the colour of the nth other series.
    backdrop: bool = added_field(False)


class Mark(Part):
    """A labelled line across a chart, at a value of x or of y."""

    axis: Literal["x", "y"]
    at: float
    label: Text = ""
    limit: bool = False
    failure: bool = added_field(False)  # the unit failed here


class Chart(Part):
    kind: Literal["chart"] = "chart"
    title: Text
    x_label: Text
    y_label: Text
    series: list[Series]
    marks: list[Mark] = []
    y_names: list[Text] = []  # if given, y = 0, 1, 2… are these categories
    y_log: bool = False
    x_dates: bool = added_field(False)  # x is a day's number, as `date.toordinal` gives it
    note: Text = ""


class HeatMap(Part):
    kind: Literal["map"] = "map"
    title: Text
    x_label: Text
    y_label: Text
    value_label: Text
    x: list[float]
    y: list[float]
    values: list[list[float | None]]  # [y][x]
    signed: bool = False  # centre the colours on zero
    note: Text = ""


class Table(Part):
    kind: Literal["table"] = "table"
    title: Text
    columns: list[Text]
    rows: list[list[Text]]
    flagged: list[int] = []  # indices of rows that show something wrong
    note: Text = ""


ReportItem = Chart | HeatMap | Table


class Section(Part):
    """One procedure's part of a run."""

    procedure: str
    title: Text
    method: Text
    fixture: str
    exhibits: list[ReportItem] = []
    bench_s: float = 0.0  # what it takes on a real bench
    motion_s: float = 0.0  # the part of that spent moving, settling and listening


class Setup(Part):
    """The drawing that one procedure holds the unit to, and the range of conditions that it sets."""

    procedure: str
    title: Text  # of the system
    fixture: str
    drawing_number: str = ""
    drawing_revision: str = ""
    sketch: Chart | None = None
    carriers_hz: list[float] = []
    gap_m: tuple[float, float] = (0.0, 0.0)
    speed_m_s: float = 0.0  # the carriage's greatest
    amplitude_v: float = 0.0  # the generator's greatest peak


class Instrument(Part):
    role: str
    maker: str
    model: str
    serial: str
    firmware: Text
    emulated: bool
    calibration_due: date | None = None
    calibration_certificate: str = added_field("")  # its number


class Correction(Part):
    """One thing that a calibration found about the rig."""

    name: str
    title: Text
    value: float
    unit: str
    uncertainty: float  # expanded, k = 2; 0 for something that is measured but not corrected


class Calibration(Worded):
    """The rig as its reference standard showed it. A run keeps a copy, so that a replay needs nothing else."""

    format: Literal[1] = 1
    number: int  # in its data folder
    rig: str
    time: datetime
    by: str
    checked: datetime | None = None  # in a run: when it last passed its check
    standard: dict[str, Any]  # its file's content
    settings: dict[str, Any]  # the bench file's keys that the calibration rests on
    corrections: list[Correction]
    home_mm: float  # added to the carriage's position
    gap_mm: float
    mounting: dict[str, Any]  # the bed, the pitch, the cable and the relays, which predictions then include
    accuracy: dict[str, float]  # in place of the bench file's [tolerances]
    amplifiers: dict[
        str, list[tuple[float, float, float]]
    ]  # by input: hertz, and the complex gain over nominal
    frequency_hz: float  # of the sweeps
    span_mm: tuple[float, float]
    phrases: Phrasebook | None = added_field(None)


class Site(Part):
    """Who tested, and where."""

    station: str
    laboratory: str = ""
    address: str = ""
    location: str = ""
    logo: str = added_field("")  # a PNG in base 64
    zone: str = added_field("")  # the abbreviation of the local time zone when the run began, if it has one
    utc_offset_s: int = added_field(0)  # of that zone


class Job(Part):
    """What the operator or the factory's system said about the unit."""

    serial: str
    operator: str = ""
    customer: str = ""
    order: str = ""
    conditions: str = ""  # ambient conditions and the item's state, as stated
    reference_unit: bool = False  # a known unit, run to check the rig
    part: str = added_field("")  # the part number
    lot: str = added_field("")
    language: str = added_field("en")  # of its certificate


class SourceRecording(Part):
    """The file that a survey judged. Someone else's recorder made it."""

    name: str
    sha256: str
    size_bytes: int
    format: str
    rate_hz: float
    duration_s: float
    setup: dict[str, Any]  # the channels, the carrier and all else that was stated about the pass


class PlanControl(Part):
    """How the plan stood when the run began. `reports.control.plans.Resolved` gives its digest."""

    released_by: str = ""
    released: datetime | None = None
    changed: bool = False  # its revision had already been used, or released, with other content
    changes: list[Text] = []  # the first few differences, where they are known
    code: list[str] = []  # the entries of `Record.code` that belong to the plan


class Retest(Part):
    """A partial retest: the results that were taken over from earlier runs, and not measured again."""

    of: str  # the run that did not pass
    sha256: str  # of that run's record
    carried: dict[str, str]  # by measurement, the run that measured it
    steps: list[StepRecord]  # those that were not repeated. Their captures are with those runs


class Answer(Part):
    """The reply to one prompt."""

    question: Text
    answer: Text
    by: str
    time: datetime


class Record(Worded):
    format: Literal[1] = 1
    run_id: str
    job: Job
    site: Site
    plan_name: str
    plan_revision: str
    plan: dict[str, Any]  # as resolved, with its limits and fixtures: enough to judge the captures again
    decision_rule: DecisionRule
    software_version: str
    started: datetime
    finished: datetime | None = None  # None while running
    outcome: Outcome | None = None
    message: Text = ""  # for ERROR and ABORTED: what happened and what to do
    simulated: bool
    emulation: dict[str, Any] = {}  # seed, defects and rig faults, where the run chose them
    bench: dict[str, Any] = {}  # the bench file's content, with the tolerances behind the uncertainties
    instruments: list[Instrument] = []
    self_test: list[Measurement] = []  # the rig's own checks: failing one is ERROR, never FAIL
    self_test_motion_s: float = 0.0  # without homing, whose length depends on where the carriage was left
    measurements: list[Measurement] = []
    # `reports.omissions.left_out` also covers records of release 0.1.
    not_tested: list[Omission] = added_field([])
    sections: list[Section] = []
    replay_of: str | None = None  # set on a second judgement of that run's captures
    systems: dict[str, int] = added_field({})  # each system's version, by name; 1 where it is not given
    code: dict[str, str] = added_field({})  # the SHA-256 of each file or package that ran, other than looprig
    steps: list[StepRecord] = added_field([])
    diagnoses: list[Diagnosis] = added_field([])
    openhtf: dict[str, Any] = added_field({})  # OpenHTF's own record: phases, times, attachments and logs
    recording: SourceRecording | None = added_field(None)  # set on a survey, which uses no bench
    setups: list[Setup] = added_field([])
    calibration: Calibration | None = added_field(None)  # None if the rig had none
    control: PlanControl | None = added_field(None)
    retest: Retest | None = added_field(None)
    answers: list[Answer] = added_field([])
    phrases: Phrasebook | None = added_field(None)

    @property
    def not_passed(self) -> list[Measurement]:
        """The unit's results that failed, and then those that were inconclusive."""
        return [
            each for kind in ("FAIL", "INCONCLUSIVE") for each in self.measurements if each.verdict == kind
        ]

    @property
    def is_simulated(self) -> bool:
        """One emulated instrument is enough, whatever `simulated` says."""
        return self.simulated or any(instrument.emulated for instrument in self.instruments)
