"""The wiring that a bench can check by itself: relay read-backs, the loop-back and the encoder.

The loop-back gives every input the same signal, so it shows a dead or reversed input but never two swapped.
"""

import numpy as np

from fixtures.files.fixture import Fixture
from instruments.errors import RigError
from procedures.acquisition.bench import LOOPBACK_RELAY
from procedures.acquisition.motion import fastest
from procedures.acquisition.session import SETTLE_S, Session
from rig.commissioning.findings import Finding, problems_or
from rig.commissioning.listening import DRIVE_V, INPUTS, TONE, Listener, volts

HEARD_V = 0.1 * DRIVE_V
_LEVEL_DB = 1.0  # a run's self-test then holds each input to the bench's tolerances
_ENCODER_TRAVEL_M = 0.4

WIRING_ROLES = ("generator", "digitizer", "encoder", "switchboard", "carriage")


def check_relays(session: Session) -> tuple[set[int], list[Finding]]:
    """Energise each coil alone and see which contacts follow. Also returns the relays that are wrong."""
    board = session.bench.switchboard
    closed: dict[int, list[int]] = {}
    for relay in board.relays:
        session.check_abort()
        try:
            board.switch({relay: True})
            closed[relay] = [relay]
        except RigError:
            # If the card itself failed, this raises again.
            closed[relay] = [number for number, on in board.contacts().items() if on]
            if closed[relay] == [relay]:
                raise
        board.release_all()
    faulty = {relay for relay, contacts in closed.items() if contacts != [relay]}
    problems = []
    for relay in sorted(faulty):
        contacts = closed[relay]
        if len(contacts) == 1 and closed[contacts[0]] == [relay]:
            if relay < contacts[0]:
                problems.append(
                    f"Relays {relay} and {contacts[0]} are swapped: each coil closes the other's contact. Watch "
                    "which one moves, then exchange their coil wires or their read-back wires."
                )
        elif contacts:
            problems.append(
                f"Relay {relay}'s coil closes contact {' and '.join(map(str, contacts))}. Trace its coil and "
                "read-back wires, and look for a short between neighbours."
            )
    if dead := [str(relay) for relay in sorted(faulty) if not closed[relay]]:
        problems.append(
            f"No contact follows relay {', '.join(dead)}. Check the supply, the coil and the read-back wire. "
            "If the bench has fewer relays, list those that it has under [switchboard]."
        )
    return faulty, problems_or(
        "relays", problems, f"each of {len(closed)} coils closes its own contact alone"
    )


def check_loopback(
    listener: Listener, faulty: set[int], fixture: Fixture | None
) -> tuple[list[int] | None, list[Finding]]:
    """Also returns each input's polarity from the loop-back relay on, or None if the loop-back is unusable."""
    board = listener.session.bench.switchboard
    if LOOPBACK_RELAY in faulty or LOOPBACK_RELAY not in board.relays:
        return None, [
            Finding("problem", "inputs", f"Not checked. Wire relay {LOOPBACK_RELAY}, the loop-back.")
        ]
    board.switch({LOOPBACK_RELAY: True})
    capture, other_v = listener.hear(TONE), volts(listener.hear(None, TONE))
    heard_v, polarity = volts(capture), listener.polarities(1)
    board.release_all()
    if heard_v.max() < HEARD_V:
        swapped = (
            "Generator outputs 1 and 2 are swapped: the loop-back carries output 2. Exchange their leads."
        )
        silent = (
            "No input hears the loop-back. Check the lead from generator output 1, and the relay's contacts."
        )
        return None, [Finding("problem", "inputs", swapped if other_v.max() > HEARD_V else silent)]

    live = [number for number in range(INPUTS) if heard_v[number] >= HEARD_V]
    findings = []
    if not all(polarity[number] for number in live):
        relative = (capture.phasors[:, 0] * np.conj(capture.phasors[live[0], 0])).mean(axis=1).real
        usual = 1 if np.sign(relative[live]).sum() >= 0 else -1
        polarity = [usual if each > 0 else -usual for each in relative]
        alone = "With no arbitrary waveform to go by, polarity is judged against most of the inputs."
        findings.append(Finding("note", "inputs", alone))
    problems = []
    if len(live) > 1 and all(polarity[number] < 0 for number in live):
        problems.append("Every input is reversed. Exchange the two wires from generator output 1.")
        polarity = [1] * INPUTS
    used = sorted(fixture.wiring.analog.values()) if fixture else list(range(INPUTS))
    for number in used:
        level_db = 20 * np.log10(max(heard_v[number], 1e-9) / DRIVE_V)
        cable = "its pair between the loop-back relay and the DAQ"
        if number not in live:
            problems.append(f"ai{number} does not hear the loop-back. Connect {cable}.")
        elif abs(level_db) > _LEVEL_DB:
            problems.append(
                f"ai{number} reads the loop-back {level_db:+.1f} dB out. Look for a load or a loose wire on {cable}."
            )
        if number in live and polarity[number] < 0:
            problems.append(f"ai{number} is reversed. Exchange + and − of {cable}.")
    sound = f"{len(used)} inputs hear generator output 1 at its level, and none is reversed"
    return polarity, problems_or("inputs", problems, sound) + findings


def check_encoder(session: Session, step_um: float) -> Finding:
    """Home, move away from the switch, and compare the encoder with the motor's steps."""
    bench = session.bench
    session.home()
    target_m = max(session.position_m - _ENCODER_TRAVEL_M, session.limits.position_m[0])
    session.start([fastest((session.position_m, session.gap_m), target_m, session.gap_m, session.limits)])
    session.dwell(SETTLE_S)
    session.position_m, session.gap_m = bench.carriage.where()
    moved_mm, read_mm = (session.position_m - session.zero_m) * 1e3, bench.daq.travel_m() * 1e3
    seen = f"It read {read_mm:.2f} mm for a move of {moved_mm:.2f} mm."
    if abs(read_mm - moved_mm) <= bench.tolerances.following_mm:
        return Finding("ok", "encoder", seen)
    ratio = read_mm / moved_mm
    if abs(ratio) < 0.001:
        return Finding(
            "problem", "encoder", f"{seen} Check its supply, both A and B, and that the carriage moved."
        )
    fixes = ["It counts backwards: exchange A and B."] * (ratio < 0)
    if abs(abs(read_mm) - abs(moved_mm)) > bench.tolerances.following_mm:
        fixes.append(
            f"Measure the move with a rule. If the motor is right, check the head, or set daq.encoder_step_um to "
            f"{step_um / abs(ratio):.4g}. If the encoder is right, check the belt and Grbl's $100."
        )
    return Finding("problem", "encoder", " ".join([seen, *fixes]))
