"""Checks of the instruments that a bench file names."""

import threading
from collections.abc import Callable
from contextlib import ExitStack
from datetime import timedelta

from fixtures.files.fixture import Fixture
from instruments.errors import RigError
from procedures.acquisition.bench import Bench
from procedures.acquisition.events import Operator
from rig.bench.connection import Connection, taken
from rig.bench.file import BenchFile
from rig.commissioning.cables import check_cables
from rig.commissioning.findings import Finding
from rig.commissioning.listening import Listener
from rig.commissioning.starter import PLACEHOLDER, placeholders
from rig.commissioning.wiring import WIRING_ROLES, check_encoder, check_loopback, check_relays
from rig.run.clock import Today, today

Report = Callable[[Finding], None]

_WARNING = timedelta(days=30)
_WRONG_CONTACT = " If it is newly wired, move its read-back from the normally closed contact to the open one."


def check_bench(
    config: BenchFile,
    report: Report,
    abort: threading.Event,
    operator: Operator | None = None,
    fixture: Fixture | None = None,
    day: Today | None = None,
) -> None:
    """Open every instrument and leave it safe. With an operator, check the wiring too."""
    if blanks := placeholders(config):
        report(Finding("problem", "bench file", f"Replace the placeholders in {', '.join(blanks)}."))
    connection = None
    with ExitStack() as stack:
        try:
            connection = stack.enter_context(taken(config, abort, guarded=operator is not None))
            stack.callback(_close, connection, report)
            _instruments(connection, report, day or today(None))
            lacking = [role for role in WIRING_ROLES if role not in config.roles]
            if operator is not None and (connection.problems or lacking):
                needed = ", ".join(lacking or WIRING_ROLES)
                report(Finding("note", "wiring", f"Not checked, as it needs these open: {needed}."))
            elif operator is not None:
                _wiring(Listener(connection.bench, operator, abort), config, fixture, report)
        except RigError as error:
            if connection is not None:
                connection.notice(error)
            report(Finding("problem", "bench", str(error)))


def _close(connection: Connection, report: Report) -> None:
    for trouble in connection.close():
        report(Finding("problem", "closing", trouble))


def _instruments(connection: Connection, report: Report, now: Today) -> None:
    for each in connection.instruments:
        named = f"{each.maker} {each.model}, serial {each.serial}, {each.firmware}"
        report(Finding("ok", each.role, named + ", EMULATED" * each.emulated))
        if each.calibration_due and now.day <= each.calibration_due <= now.day + _WARNING:
            report(Finding("note", each.role, f"Its calibration runs out on {each.calibration_due}."))
    for problem in dict.fromkeys(connection.problems):
        if f"{PLACEHOLDER}::" in problem:  # an address that is not filled in has been reported already
            continue
        report(Finding("problem", "connecting", problem + _WRONG_CONTACT * ("did not release" in problem)))
    for objection in connection.objections(now.day):
        report(Finding("problem", "bench file", objection))
    if not connection.problems:
        if reach := _reach(connection.bench):
            report(Finding("ok", "reach", reach))
        if (
            "generator" in connection.bench
            and not connection.bench.generator.capabilities.arbitrary_points_max
        ):
            unable = "It has no arbitrary waveforms, so a plan that needs them is refused before it starts."
            report(Finding("note", "generator", unable))


def _reach(bench: Bench) -> str:
    parts = []
    if "carriage" in bench:
        limits = bench.carriage.limits
        (start, end), (low, high) = limits.position_m, limits.gap_m
        parts.append(
            f"{start * 1e3:g} to {end * 1e3:g} mm of track, gaps of {low * 1e3:g} to {high * 1e3:g} mm, "
            f"{limits.speed_max_m_s:g} m/s"
        )
    if "digitizer" in bench:
        parts.append(f"{bench.digitizer.rate_max_hz / 1e6:g} MS/s")
    if "switchboard" in bench:
        parts.append(f"{len(bench.switchboard.relays)} relays")
    return ", ".join(parts)


def _wiring(listener: Listener, config: BenchFile, fixture: Fixture | None, report: Report) -> None:
    session = listener.session
    if session.bench.changer is None:
        session.ask(
            "Each relay will be energised in turn, the generator will play 3 V, and the carriage will home and "
            "move. Stand clear, within reach of the emergency stop.",
            ("Ready",),
        )
    faulty, findings = check_relays(session)
    polarity, looped = check_loopback(listener, faulty, fixture)
    for finding in findings + looped:
        report(finding)
    encoder = check_encoder(session, config.encoder_step_um)
    report(encoder)
    if fixture is None:
        unseen = (
            "Not checked: the loop-back cannot show two cables swapped. Mount a fixture and add --fixture."
        )
        report(Finding("note", "cables", unseen))
        return
    for finding in check_cables(listener, fixture, polarity, faulty, can_sweep=encoder.status == "ok"):
        report(finding)
