"""What the API takes and gives. Fields may be added in later releases, but never renamed or removed."""

from datetime import date, datetime
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, StringConstraints

from reports.languages import Language
from reports.record import Diagnosis, Omission, Outcome, Verdict
from reports.store.history import MOST_ROWS, Population

Text = Annotated[str, StringConstraints(strip_whitespace=True, max_length=500)]
State = Outcome | Literal["RUNNING"]


class Retest(BaseModel):
    model_config = ConfigDict(extra="forbid")

    repair: Text = Field("", description="What was done to the unit, unless that is already noted.")
    also: list[Text] = Field(
        [], max_length=200, description="Procedures, steps or measurements to repeat too."
    )


class NewRun(BaseModel):
    model_config = ConfigDict(extra="forbid")

    serial: Text
    plan: Text | None = Field(
        None, description="A name from `GET /api/plans`. Without it, the station's default."
    )
    operator: Text = Field("", description="Defaults to the token's name. A signed-in user cannot set it.")
    customer: Text = ""
    order: Text = ""
    part: Text = Field("", description="The part number. Without it, the plan's.")
    lot: Text = ""
    conditions: Text = ""
    language: Language | None = Field(
        None, description="Of the certificate. Without it, the station's default."
    )
    reference_unit: bool = Field(False, description="Leave the run out of production figures.")
    retest: Retest | None = Field(None, description="Repeat only what the unit's latest run did not pass.")


class Search(BaseModel):
    # A misspelt filter must not list other units' runs.
    model_config = ConfigDict(extra="forbid")

    serial: Text | None = None
    order: Text | None = None
    part: Text | None = None
    lot: Text | None = None
    plan: Text | None = None
    outcome: State | None = None
    population: Population | None = None
    since: date | None = None
    until: date | None = None
    limit: int = Field(100, ge=1, le=1000)
    offset: int = Field(0, ge=0, le=MOST_ROWS)


class Answer(BaseModel):
    model_config = ConfigDict(extra="forbid")

    prompt_id: Text
    answer: Annotated[str, Field(max_length=500)]
    by: Text = Field("", description="Who answered. A signed-in user cannot set it.")


class Prompt(BaseModel):
    prompt_id: str
    question: str
    choices: list[str] = Field(description="Empty when any text will do.")


class Progress(BaseModel):
    stage: str
    fraction: float
    left_s: float | None = Field(description="An estimate; null until there is one.")


class Result(BaseModel):
    name: str
    procedure: str
    value: float | bool | str | None = Field(description="A number, unless the plan has steps of its own.")
    unit: str
    low: float | None
    high: float | None
    expected: str = Field("", description="In words, any limit other than `low` and `high`.")
    uncertainty: float | None = Field(description="Expanded, for a coverage probability of 95.45 %.")
    coverage_factor: float = Field(2.0, description="The k of `uncertainty`.")
    verdict: Verdict
    where: str


class Listed(BaseModel):
    run_id: str
    serial: str
    plan: str
    outcome: State | Literal["DAMAGED"] = Field(
        description="DAMAGED, in a list only, if the store's listing does not match the run's record."
    )
    simulated: bool = Field(description="True if any instrument was emulated: no real unit was tested.")
    population: Population = Field(description="Only a `production` run can release a unit.")
    station: str
    operator: str
    order: str
    part: str
    lot: str
    started: datetime
    finished: datetime | None
    plan_changed: bool = Field(description="The plan's revision had already been used with other content.")
    retest_of: str | None = Field(description="For a partial retest, the run that did not pass.")
    concession: bool = Field(description="An approver accepted the unit as it is. The outcome is never PASS.")


class Run(Listed):
    plan_digest: str
    carried: dict[str, str] = Field(description="For each result taken from an earlier run, that run's id.")
    message: str = Field(description="What went wrong, and what to do.")
    certificate: str | None = Field(description="The path to fetch it from, once it is issued.")
    progress: Progress | None
    prompt: Prompt | None = Field(description="The run waits until this is answered.")
    measurements: list[Result]
    diagnoses: list[Diagnosis] = Field(description="What steps concluded, such as a failure's likely cause.")
    not_tested: list[str] = Field(description="The measurements that the plan and the wiring leave out.")
    omissions: list[Omission] = Field(description="All that is left out, measurement or not, and why.")


class OfferedPlan(BaseModel):
    name: str
    revision: str
    serial_pattern: str
    default: bool
    problem: str = Field(description="Why it cannot be run, if it cannot.")


class Problem(BaseModel):
    detail: str
