"""One survey from a recording to its signed report."""

import hashlib
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

from fixtures.files.datafile import InputError
from fixtures.files.fixture import Fixture
from fixtures.systems.phase_reversal import Drawing
from instruments.recordings.formats import open_recording
from procedures.acquisition.capture import Capture
from procedures.framework.catalog import SURVEY, plan_path
from procedures.framework.plan import Plan, omission, plan_from
from procedures.framework.plan_file import read_plan
from procedures.framework.results import Results
from procedures.metrology.accuracy import BenchAccuracy
from procedures.metrology.verdicts import outcome_of
from procedures.offline.survey import report
from procedures.offline.survey.acquire import Pass
from procedures.offline.survey.setup import NoVerdict, Setup
from procedures.offline.survey.system import ERROR, LEVEL_DROP
from reports.phrases import joined, say
from reports.record import Job, Omission, Record, SourceRecording, StepRecord
from reports.store import Store, new_run_id
from rig.run.recovery import alive
from rig.run.runner import RunResult, certified
from rig.run.site import site_of


@dataclass(frozen=True)
class SurveyRequest:
    recording: Path
    fixture: Fixture
    setup: Setup
    job: Job
    tolerance_mm: float
    level_drop_db: float | None = None  # None takes the limit of the plan `survey`
    name: str = ""  # of the recording, if its file has been given another
    certify: bool = True


def survey(request: SurveyRequest, store: Store) -> RunResult:
    """Raises InputError or RecordingError, with nothing stored, if the flags do not suit the files.

    A recording that cannot support a verdict is stored as an ERROR, with the reason.
    """
    started, plan = datetime.now(UTC), _plan(request)
    plan.check_serial(request.job.serial)
    capture: Capture | None = None
    results, refusal = Results(plan, BenchAccuracy()), ""
    (planned,) = (each for each in plan.steps if each.within)
    with open_recording(request.recording, request.setup.rate) as recording:
        assert isinstance(request.fixture, Drawing)
        recorded, stamp = Pass(recording, request.fixture, request.setup), _stamp(request.recording)
        try:
            capture = recorded.read()
            results.evaluation(planned, {capture.name: capture}, {})()
        except NoVerdict as error:
            refusal = str(error)
        with request.recording.open("rb") as file:
            sha256 = hashlib.file_digest(file, "sha256").hexdigest()
        if _stamp(request.recording) != stamp:
            raise InputError(f"{request.recording}: changed while it was read. Wait until it has been saved.")
    name = (request.name or request.recording.name).encode(errors="backslashreplace").decode()
    begun = Record(
        run_id=new_run_id(),
        job=request.job,
        site=site_of(),
        plan_name=plan.name,
        plan_revision=plan.revision,
        plan=plan.data,
        decision_rule=plan.decision_rule,
        software_version=version("looprig"),
        started=started,
        simulated=False,
        measurements=[plan.apply_limits(each, None) for each in plan.required],
        systems={SURVEY: plan.systems[SURVEY].version},
        recording=SourceRecording(
            name=name,
            sha256=sha256,
            size_bytes=stamp[0],
            format=recording.format,
            rate_hz=recorded.rate_hz,
            duration_s=recorded.duration_s,
            setup=request.setup.model_dump(mode="json"),
        ),
    )
    measurements = list(results.by_name.values())
    ending: dict[str, Any] = {
        "finished": datetime.now(UTC),
        "outcome": "ERROR" if refusal else outcome_of(measurements),
        "message": joined(filter(None, [refusal, *recorded.warnings]), "\n"),
        "measurements": measurements,
        "diagnoses": results.diagnoses,
        "sections": results.sections({}),
        "steps": [StepRecord(procedure=SURVEY, name=planned.name, captures=[capture.name])]
        if capture
        else [],
    }
    record = begun.model_copy(update=ending)
    record = record.model_copy(update={"not_tested": _not_tested(record, request.fixture, request.setup)})
    record = record.with_phrases()
    with alive(store, record.run_id):
        store.begin(begun)
        if capture:
            store.save_capture(record.run_id, capture.name, *capture.stored())
        store.finish(record)
    return certified(store, record) if request.certify else RunResult(record)


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def _plan(request: SurveyRequest) -> Plan:
    fixture = request.fixture
    if not isinstance(fixture, Drawing):
        raise InputError(
            f"--fixture: `{fixture.name}` is for {fixture.system}. A survey takes one crossed pair and one flat "
            'antenna: draw them with system = "phase-reversal".'
        )
    data = read_plan(plan_path(SURVEY))
    data["procedures"][SURVEY] = {"fixture": fixture.model_dump(mode="json") | {"system": SURVEY}}
    for flag, spec, high in (
        ("--tolerance", ERROR, request.tolerance_mm),
        ("--level-drop", LEVEL_DROP, request.level_drop_db),
    ):
        if high is not None:
            if not 0 < high < 1e6:
                raise InputError(f"{flag}: give a number of {spec.unit} above 0, not {high:g}.")
            data["limits"][spec.name] = {"high": high}
    return plan_from(data, "the survey")


def _not_tested(record: Record, drawing: Drawing, setup: Setup) -> list[Omission]:
    found = [
        omission(SURVEY, say("The absolute level"), say("the recorder and the antenna are not calibrated"))
    ]
    found += [
        omission(
            SURVEY,
            say("The position of crossing {crossing}", crossing=mark.crossing + 1),
            say("it was stated, as a mark"),
        )
        for mark in setup.mark
        if mark.crossing is not None
    ]
    if (chart := report.stored_item(record, report.MAP)) is None:
        return found
    line, (low_mm, high_mm) = drawing.line, (at_m * 1e3 for at_m in chart.series[0].x)
    first_mm, last_mm = setup.between or (line.start_mm, line.end_mm)
    first_mm, last_mm = max(first_mm, line.start_mm), min(last_mm, line.end_mm)
    for from_mm, to_mm, why in (
        (line.start_mm, first_mm, say("left out by --between")),
        (first_mm, low_mm, say("the pass did not reach there")),
        (high_mm, last_mm, say("the pass did not reach there")),
        (last_mm, line.end_mm, say("left out by --between")),
    ):
        if to_mm - from_mm > line.crossing_length_mm:
            count = sum(from_mm <= mm <= to_mm for mm in line.crossings_mm)
            holding = (
                say(", with {count} crossings", count=count)
                if count > 1
                else say(", with 1 crossing") * count
            )
            found.append(
                omission(
                    SURVEY,
                    say(
                        "The line from {from_mm:.0f} to {to_mm:.0f} mm{holding}",
                        from_mm=from_mm,
                        to_mm=to_mm,
                        holding=holding,
                    ),
                    why,
                )
            )
    return found
