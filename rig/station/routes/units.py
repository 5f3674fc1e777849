"""What people do about a run that has ended: sign it, note a repair, retest part of it, or grant a concession."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, Form, Request, UploadFile
from fastapi.responses import RedirectResponse, Response

from fixtures.files.datafile import InputError
from procedures.framework.retest import key_of
from reports.certificate import editions
from reports.control import plans, standing
from reports.errors import NotUsable
from reports.languages import Language
from reports.phrases import say
from reports.record import Job, Record
from reports.signing import keys
from reports.store import Store
from reports.store.history import folded
from rig.run.control import Retesting, partial_retest
from rig.station.errors import Refused
from rig.station.pages import Anyone, Approver, Here, Tester, page
from rig.station.routes.filters import find_run

router = APIRouter()
Field = Annotated[str, Form(max_length=1000)]
Names = Annotated[tuple[str, ...], Form()]


def about_unit(store: Store, record: Record) -> dict[str, Any]:
    """What a run's page says of its plan, its unit's other runs, its signatures, and what can be done next."""
    history, decided = standing.History.around(store, record), store.decisions(record.run_id)
    try:
        is_open = bool(standing.require_open_failure(store, record))
    except NotUsable:
        is_open = False
    later = [each for each in history.after(record.run_id) if each.plan == record.plan_name]
    return {
        "digest": plans.Resolved.of(record).digest,
        "plan_changed": plans.plan_changed(record),
        "retest": (history.telling(later) or later)[-1] if later else None,
        "later_failure": history.overturning(record.run_id, record.plan_name),
        "earlier_failures": standing.attempts(store, history.failures(history.before(record.run_id))),
        "later_doubt": history.doubting(record.run_id),
        "earlier_doubts": history.doubts(history.before(record.run_id)),
        "repairs": standing.repairs_in(decided),
        "concession": standing.concession_in(decided),
        "signatures": editions.signatures(store, record.run_id),
        "language": editions.language_of(store, record, next(reversed(store.editions(record.run_id)), None)),
        "cautions": editions.cautions(record),
        "why_not_sign": editions.why_not_sign(store, record),
        "is_open": is_open,
        "why_not_concede": editions.why_not_concede(store, record) if is_open else "",
    }


@dataclass(frozen=True)
class Signer:
    capacity: str
    key: keys.SigningKey | None


def _signer(
    station: Here,
    me: Anyone,
    password: Field = "",
    capacity: Field = "",
    key: UploadFile | None = None,
    key_password: Field = "",
) -> Signer:
    """The password is asked for again, as a screen left signed in must not be able to sign. A key is never kept."""
    station.accounts.check_password(me.name, password)
    return Signer(
        capacity,
        keys.key_from({key.filename: key.file.read()}, key_password) if key and key.filename else None,
    )


Signing = Annotated[Signer, Depends(_signer)]


@contextmanager
def _changing(store: Store, run_id: str) -> Iterator[Response]:
    find_run(store, run_id)
    try:
        yield RedirectResponse(f"/runs/{run_id}", 303)
    except NotUsable as error:
        raise Refused(str(error), 409) from None


@router.post("/runs/{run_id}/countersign")
def countersign(station: Here, me: Approver, run_id: str, signer: Signing) -> Response:
    with _changing(station.store, run_id) as done:
        if not any(each.approver == me.name for each in station.store.editions(run_id)[-1:]):
            editions.sign(station.store, run_id, "approver", me.name, signer.capacity, signer.key)
        return done


@router.post("/runs/{run_id}/sign/{role}")
def sign(
    station: Here,
    me: Anyone,
    run_id: str,
    role: Literal["operator", "witness"],
    signer: Signing,
    name: Field = "",
) -> Response:
    """A witness has no account, so whoever is signed in vouches for the name."""
    with _changing(station.store, run_id) as done:
        if role == "witness":
            editions.sign(station.store, run_id, role, name, signer.capacity, signer.key, vouched_by=me.name)
        elif not me.may_run:
            raise Refused(say("Only an operator or an engineer may do this."), 403)
        else:
            editions.sign(station.store, run_id, role, me.name, signer.capacity, signer.key)
        return done


@router.post("/runs/{run_id}/concession")
def concede(
    station: Here, me: Approver, run_id: str, signer: Signing, reason: Field = "", accept: Names = ()
) -> Response:
    with _changing(station.store, run_id) as done:
        editions.concede(station.store, run_id, me.name, accept, reason, signer.capacity, signer.key)
        return done


@router.post("/runs/{run_id}/language")
def translate_certificate(
    station: Here, _: Anyone, run_id: str, language: Annotated[Language, Form()]
) -> Response:
    """An edition in that language, with the same signatures."""
    with _changing(station.store, run_id) as done:
        editions.issue(station.store, run_id, language)
        return done


@router.post("/runs/{run_id}/repair")
def note_repair(station: Here, me: Tester, run_id: str, note: Field = "") -> Response:
    with _changing(station.store, run_id) as done:
        editions.note_repair(station.store, run_id, note, me.name)
        return done


@router.get("/runs/{run_id}/retest")
def retest_form(request: Request, station: Here, _: Tester, run_id: str) -> Response:
    record = find_run(station.store, run_id)
    plan = station.plans.load(station.plans.used_by(record))
    asked = Retesting(run_id=run_id)
    carried = partial_retest(
        station.store, plan, record.job.serial, asked, simulated=record.is_simulated
    ).carried
    steps = [
        (key_of(each), each.procedure, each.step.title, key_of(each) not in carried) for each in plan.steps
    ]
    repairs = standing.repairs_in(station.store.decisions(run_id))
    return page(request, "retest", record=record, steps=steps, repairs=repairs)


@router.post("/runs/{run_id}/retest")
def retest(
    station: Here, me: Tester, run_id: str, serial: Field = "", note: Field = "", also: Names = ()
) -> Response:
    """The label is scanned again, so that one unit's results cannot be lent to another."""
    record = find_run(station.store, run_id)
    if folded(serial.strip()) != folded(record.job.serial):
        raise InputError(
            say(
                "That is not the label of {serial}. Scan the unit that is on the bench.",
                serial=record.job.serial,
            )
        )
    job = Job(
        serial=record.job.serial,
        operator=me.name,
        conditions=station.feed.get("job")["conditions"],
        language=record.job.language,
    )
    asked = Retesting(note.strip(), me.name, also, run_id)
    station.runs.start(station.plans.used_by(record), job, retest=asked)
    return RedirectResponse("/", 303)
