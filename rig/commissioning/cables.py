"""The wiring between a fixture and the bench, which lies beyond the loop-back and the read-backs.

A crossed pair's two signals are known from its drawing, so one sweep finds them. Any other fixture is traced
by an operator with a test lead, since a powered unit's signals would say as much about the unit as the cables.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from fixtures.files.fixture import Fixture
from fixtures.systems.phase_reversal import Drawing
from instruments.roles import Move
from procedures.systems.phase_reversal.settings import Settings, line_volts, transfer_per_henry
from rig.commissioning.findings import Finding, problems_or
from rig.commissioning.listening import CARRIER_HZ, DRIVE_V, INPUTS, TONE, Listener, volts
from rig.commissioning.wiring import HEARD_V

_GAP_M, _SPEED_M_S = 0.02, 0.5
_LEVEL_DB = 3.0
_LIKENESS_MIN = 0.7  # the correlation of an input's level with the predicted one
_STEP = ("Ready", "Skip")


def check_cables(
    listener: Listener, fixture: Fixture, polarity: list[int] | None, faulty: set[int], *, can_sweep: bool
) -> Iterator[Finding]:
    """`polarity` and `faulty` are mistakes found already, which are not blamed on the fixture again."""
    session = listener.session
    if missing := sorted(set(fixture.wiring.relays.values()) - set(session.bench.switchboard.relays)):
        yield Finding(
            "problem", "relays", f"The fixture needs relays {missing}. Add them under [switchboard]."
        )
    if polarity is None or not can_sweep:
        yield Finding("note", "cables", "Not checked until the loop-back and the encoder work.")
    elif isinstance(fixture, Drawing):
        yield from _sweep(listener, fixture, polarity)
    elif session.bench.changer is not None:
        yield Finding(
            "note", "cables", "Not checked: this fixture is traced by hand, and the bench is emulated."
        )
    else:
        yield from _trace_signals(listener, fixture, polarity)
        yield from _trace_relays(listener, fixture, faulty | set(missing))


def _misplaced(
    wanted: Mapping[str, int], found: Mapping[str, list[int]], terminal: str, fix: str
) -> list[str]:
    """`found` holds the terminals on which each signal turned up, and `fix` is for one that never did."""
    problems = []
    for name, numbers in found.items():
        own = f"{terminal}{wanted[name]}"
        partner = next((n for n in found if found[n] == [wanted[name]] and numbers == [wanted[n]]), None)
        if not numbers:
            problems.append(f"`{name}` reaches neither {own} nor any other. {fix}")
        elif partner is None:
            problems.append(
                f"`{name}` arrives on {' and '.join(f'{terminal}{n}' for n in numbers)}, but the fixture file says "
                f"{own}. Move its cable, or correct [wiring]."
            )
        elif wanted[name] < wanted[partner]:
            problems.append(
                f"`{name}` and `{partner}` are swapped. Exchange their cables, {own} and {terminal}{numbers[0]}."
            )
    return problems


def _sweep(listener: Listener, drawing: Drawing, polarity: list[int]) -> list[Finding]:
    session, limits = listener.session, listener.session.limits
    gap_m = min(max(_GAP_M, limits.gap_m[0]), limits.gap_m[1])
    drawn_m, couplings_h = drawing.predicted(gap_m)
    start_m, end_m = np.clip(drawn_m[[0, -1]], *limits.position_m).tolist()
    if end_m - start_m < 0.02:
        return [Finding("problem", "cables", "The line is out of the carriage's reach. Check its positions.")]
    if session.bench.changer is None:
        sweep = f"The antenna will sweep it at a gap of {gap_m * 1e3:g} mm."
        session.ask(f"Mount and connect “{drawing.name}”, then stand clear. {sweep}", _STEP[:1])
    else:
        session.bench.changer.mount(drawing)
    session.goto(start_m, gap_m)
    move = Move(end_m, gap_m, min(_SPEED_M_S, limits.speed_max_m_s))
    capture = listener.hear(TONE, tones_hz=(CARRIER_HZ,), rate_hz=100e3, along=move)
    phasors = capture.phasors[:, 0] * np.array([sign or 1 for sign in polarity])[:, None]
    levels_v = np.abs(phasors)

    settings = Settings(carrier_hz=CARRIER_HZ, drive_v=DRIVE_V)
    line_v = line_volts(settings, drawing)
    turn_h = np.interp(capture.position_m, drawn_m, couplings_h["antenna"]) / drawing.antenna.turns
    transfer = transfer_per_henry(settings, drawing) * turn_h
    drawn_v = {"line_current": line_v, "antenna": line_v * float(np.abs(transfer).mean())}
    shaped = [
        np.ptp(row) > 0 and np.corrcoef(row, np.abs(transfer))[0, 1] > _LIKENESS_MIN for row in levels_v
    ]
    alike = {"line_current": levels_v.std(axis=1) < 0.05 * levels_v.mean(axis=1), "antenna": np.array(shaped)}
    found = {}
    for name, like in alike.items():
        heard_v = levels_v.mean(axis=1) * like
        # What is far weaker than the drawing or than another input is crosstalk.
        found[name] = [n for n in range(INPUTS) if heard_v[n] > max(drawn_v[name] / 100, heard_v.max() / 3)]
    fix = "Check its cable, the lead to the line, the amplifier's supply, and that this is the unit as drawn."
    problems = _misplaced(drawing.wiring.analog, found, "ai", fix)
    for name, key in (("line_current", "line.termination_ohm"), ("antenna", "antenna.gain_db and turns")):
        for number in found[name][:1]:
            if abs(error_db := 20 * np.log10(levels_v[number].mean() / drawn_v[name])) > _LEVEL_DB:
                problems.append(f"`{name}` is {error_db:+.1f} dB from its prediction. Check {key}.")
    if all(found.values()):
        expected = phasors[found["line_current"][0]] * transfer
        if np.vdot(expected, phasors[found["antenna"][0]]).real < 0:
            problems.append(
                "`antenna` is reversed against `line_current`. The sweep cannot tell which pair is wrong: exchange "
                "+ and − of either one, at the fixture."
            )
    return problems_or("cables", problems, "both signals are on their inputs, as the drawing predicts them")


def _trace_signals(listener: Listener, fixture: Fixture, polarity: list[int]) -> Iterator[Finding]:
    session, wiring = listener.session, fixture.wiring
    session.ask("Switch the unit off, and unplug its signal cables at the fixture's end.", _STEP[:1])
    found, problems = {}, []
    for name in wiring.analog:
        if session.ask(f"Connect generator output 2 to the `{name}` cable, centre to +.", _STEP) == "Ready":
            found[name] = np.flatnonzero(volts(listener.hear(None, TONE)) > HEARD_V).tolist()
            signs = listener.polarities(2)
            if any(signs[number] * polarity[number] < 0 for number in found[name]):
                problems.append(
                    f"`{name}` is reversed. Exchange + and − of its cable, before the loop-back relay."
                )
            elif not all(signs[number] for number in found[name]):
                yield Finding("note", "cables", f"The polarity of `{name}` could not be told.")
    problems = (
        _misplaced(wiring.analog, found, "ai", "Check its cable and its loop-back contacts.") + problems
    )
    yield from _tally("cables", problems, len(found), len(wiring.analog))

    def clocked() -> list[int]:
        bits = np.bitwise_and.reduce(listener.hear(None, seconds=0.01).line_bits)
        return [number for number in range(8) if bits >> number & 1]

    def static() -> list[int]:
        return [number for number, high in session.bench.switchboard.inputs().items() if high]

    for terminal, wanted, read in (
        ("clocked line", wiring.clocked, clocked),
        ("static input", wiring.static, static),
    ):
        found = {
            name: read()
            for name in wanted
            if session.ask(f"Tie the `{name}` wire, and no other, to +5 V through 1 kΩ.", _STEP) == "Ready"
        }
        problems = _misplaced(wanted, found, f"{terminal} ", "Check its wire and the common ground.")
        yield from _tally(f"{terminal}s", problems, len(found), len(wanted))


def _trace_relays(listener: Listener, fixture: Fixture, unusable: set[int]) -> Iterator[Finding]:
    """A read-back shows that a relay moved, not what its main contacts are wired to."""
    session, problems, traced = listener.session, [], 0
    for name, number in fixture.wiring.relays.items():
        if number in unusable:
            continue
        session.bench.switchboard.switch({number: True})
        question = f"Relay {number} is energised. Does a meter show that the `{name}` circuit has switched?"
        answer = session.ask(question, ("Yes", "No", "Skip"))
        session.bench.switchboard.release_all()
        traced += answer != "Skip"
        if answer == "No":
            problems.append(
                f"Relay {number} does not switch `{name}`. Rewire its main contacts, or correct [wiring]."
            )
    yield from _tally("relay circuits", problems, traced, len(fixture.wiring.relays))


def _tally(subject: str, problems: list[str], traced: int, total: int) -> Iterator[Finding]:
    if traced:
        yield from problems_or(subject, problems, f"{traced} traced, each as the fixture file says")
    if traced < total:
        yield Finding("note", subject, f"{total - traced} of {total} were skipped.")
