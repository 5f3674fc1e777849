"""Causes of a FAIL in `three-wire`."""

import math
from collections.abc import Iterator

import numpy as np

from fixtures.systems.three_wire.drawing import GROUND_OUTPUTS, INFORMATION, TONES, VEHICLE_OUTPUTS
from procedures.diagnosis.crossed_line import LOST_DB, is_everywhere
from procedures.framework.diagnosis import Cause, Evidence
from procedures.systems.three_wire.decoding import ToneTimeline
from procedures.systems.three_wire.laboratory import COUPLINGS, SWEPT_TONE
from procedures.systems.three_wire.loops import Loops
from procedures.systems.three_wire.passes import inside_s
from procedures.systems.three_wire.settings import Config
from procedures.systems.three_wire.transfers import Transfers, spot_m
from procedures.systems.three_wire.wording import END
from reports.phrases import say

_ENDS = say("measure each wire's resistance from end to end")
BROKEN_WIRE = Cause(say("a broken wire"), say("that wire and its terminals"), _ENDS)
BAD_JOINT = Cause(
    say("a bad joint in an outer wire"),
    say("that wire's joints and terminals"),
    say("measure each wire's resistance from end to end, with four leads"),
)
SLACK = Cause(
    say("extra inductance in an outer wire"),
    say("that wire, for coiled slack or a detour"),
    say("compare the two outer wires' lengths and inductances"),
)
SWAPPED_WIRES = Cause(
    say("outer wires on each other's terminals"),
    say("the terminals of wires 1 and 1'"),
    say("ring wire 1 through from its terminal"),
)
REVERSED_COIL = Cause(
    say("a coil connected backwards, or a vehicle that faces the wrong way"),
    say("that coil's leads"),
    say("swap them, and test again"),
)
COIL_LEAKAGE = Cause(
    say("coupling between the vehicle's two coils"),
    say("the windings of coils 6 and 7, and any metal near them"),
    say("take the coils off the track, and measure from 7 to 6 while moving one"),
)
OFFSET_COILS = Cause(
    say("coils off the centre line"), say("the coils' bracket"), say("measure from their centre to wire 2")
)
COIL_HEIGHT = Cause(
    say("coils at the wrong height"), say("the coils' bracket"), say("check the gap with a gauge")
)
DISPLACED_WIRE = Cause(
    say("a wire out of place, or metal near the line"),
    say("the line at that place"),
    say("measure the wires' spacing and height"),
)
_SWEEP = say("sweep a small signal through it, with the loops open")
DEAD_CHANNEL = Cause(say("a dead channel"), say("that tone's resonator and amplifier"), _SWEEP)
CHANNEL_GAIN = Cause(say("a channel with the wrong gain"), say("that tone's resonator and amplifier"), _SWEEP)
DETUNED = Cause(say("a resonator off frequency"), say("that resonator"), _SWEEP)
FAULT_GAIN = Cause(say("fault channels that have lost gain"), say("the stage that f01 and f02 share"), _SWEEP)
VEHICLE_GAIN = Cause(say("a vehicle's amplifier with the wrong gain"), say("the vehicle's amplifier"), _SWEEP)
GROUND_GAIN = Cause(
    say("a ground amplifier with the wrong gain"), say("the ground station's information amplifier"), _SWEEP
)
BROAD_LINK = Cause(say("a far-end filter that is too broad"), say("filter 23"), _SWEEP)
HOWL = Cause(
    say("an amplifier that howls between the tones"),
    say("the repeater's band-pass, for a spurious response"),
    say("look at that amplifier's output on a spectrum analyser, with the vehicle off the line"),
)
STUCK_SWITCH = Cause(
    say("a switch 19 that does not open"),
    say("switch 19 and detector 16"),
    say("with a vehicle in the section, probe the detector's output and then the switch"),
)
STUCK_OUTPUT = Cause(
    say("a stuck output"),
    say("that output's detector and driver"),
    say("feed in its tone, remove it, and probe the output"),
)
SLOW_OUTPUTS = Cause(
    say("vehicle's outputs that hold on after their tone"),
    say("the smoothing of the vehicle's tone detectors"),
    say("cut the tone, and time the output on a scope"),
)

_COUPLING, _PHASE = ("coupling_error_max_db", "coupling_loss_max_db"), "transfer_phase_error_max_deg"
_GAIN_DB = 2.0  # a block this far from its drawn gain is out of the ordinary


def diagnose(seen: Evidence) -> Iterator[Cause]:
    measured = Transfers(Config(seen.settings, seen.drawing), seen.data)
    for rules, captures in (
        (_line, "driven/"),
        (_coils, "coupling/"),
        (_blocks, "amplifiers/"),
        (_logic, "breaks/"),
    ):
        if seen.data.named(captures) and (found := list(rules(seen, measured))):
            yield from found
            return


def _against_drawing(measured: Transfers, state: str, path: tuple[int, int]) -> complex:
    config = measured.config
    at_m = spot_m(config, state)
    drawn = config.drawing.transfer(
        path, config.drawing.tones_hz[SWEPT_TONE], at_m, config.gaps_m[0], [state]
    )
    return complex(measured.at(state, path, SWEPT_TONE).value / complex(drawn))


def _line(seen: Evidence, measured: Transfers) -> Iterator[Cause]:
    leak = measured.at("empty", (3, 4), SWEPT_TONE)
    # The transfer between the modes is wire 1's excess impedance over that of wire 1', over four times a port's.
    excess_ohm = -4 * seen.drawing.section.port_ohm * leak.value
    swapped = _against_drawing(measured, "break_1", (3, 4)).real < 0
    if seen.failed("through_loss_max_db") and measured.at("empty", (3, 12), "fa").db < -LOST_DB:
        if measured.at("empty", (13, 4), "fa").db > -LOST_DB:
            yield BROKEN_WIRE.at(
                say("wire 2"), None, say("nothing passes from 3 to 12, but the outer pair is whole")
            )
        else:
            signs = say("nothing passes from 3 to 12, nor does the outer pair")
            yield BROKEN_WIRE.at(say("both outer wires"), None, signs)
    elif seen.failed("mode_isolation_min_db"):
        resistive = abs(excess_ohm.real) > abs(excess_ohm.imag)
        wire = say("wire 1") if (excess_ohm.real if resistive else excess_ohm.imag) > 0 else say("wire 1'")
        if leak.db > -10:
            yield BROKEN_WIRE.at(
                wire, None, say("the line couples its two modes as it does with that wire open")
            )
        elif resistive:
            yield BAD_JOINT.at(
                wire, None, say("it has {ohm:.2f} Ω more than the other", ohm=abs(excess_ohm.real))
            )
        else:
            henries = abs(excess_ohm.imag) / (2 * math.pi * seen.drawing.tones_hz[SWEPT_TONE])
            yield SLACK.at(wire, None, say("it has {uh:.2f} µH more than the other", uh=henries * 1e6))
    elif seen.failed(_PHASE) and swapped:
        yield SWAPPED_WIRES.whole(say("opening wire 1 gives the phase of wire 1'"), _PHASE)


def _coils(seen: Evidence, measured: Transfers) -> Iterator[Cause]:
    if seen.failed("coil_isolation_min_db"):
        yield COIL_LEAKAGE.whole(
            say("their isolation is {db:.1f} dB, away from the line", db=seen.value("coil_isolation_min_db"))
        )
    if seen.failed(*_COUPLING):
        yield from _coupling(measured)
    elif seen.failed(_PHASE):
        for coil, path in zip((6, 7), COUPLINGS, strict=True):
            if _against_drawing(measured, "occupied", path).real < 0:
                yield REVERSED_COIL.whole(
                    say("coil {coil} has the right level in the opposite phase", coil=coil), _PHASE
                )


def _coupling(measured: Transfers) -> Iterator[Cause]:
    """A fault at one place, or else the offset or the height at which the drawing gives both couplings seen."""
    config = measured.config
    drawing, gap_m, hz = config.drawing, config.gaps_m[0], config.drawing.tones_hz[SWEPT_TONE]
    along = measured.along(gap_m, COUPLINGS[0])
    drawn = drawing.transfer(COUPLINGS[0], hz, list(along), gap_m)
    errors_db = np.array([each.db for each in along.values()]) - 20 * np.log10(np.abs(drawn))
    if not is_everywhere(errors_db) and np.ptp(errors_db) > 1:
        at_m = list(along)[int(np.abs(errors_db).argmax())]
        yield DISPLACED_WIRE.at(
            say("{x_mm:.0f} mm", x_mm=at_m * 1e3),
            at_m,
            say("the coupling is wrong over only part of the section"),
        )
        return
    couplings = np.array([measured.at("occupied", path, SWEPT_TONE).value for path in COUPLINGS])

    def misfit(offset_mm: float, higher_mm: float) -> float:
        moved = drawing.model_copy(
            update={"coils": drawing.coils.model_copy(update={"offset_mm": offset_mm})}
        )
        at = hz, config.middle_m, gap_m + higher_mm / 1e3
        fitted, nominal = (
            np.array([d.transfer(path, *at) for path in COUPLINGS]).ravel() for d in (moved, drawing)
        )
        return float(np.abs((fitted - couplings) / np.maximum(np.abs(nominal), np.abs(couplings))).max())

    spacing_mm = drawing.section.spacing_mm
    tries = [(OFFSET_COILS, mm, misfit(mm, 0)) for mm in np.linspace(0, spacing_mm, 21)[1:]]
    tries += [
        (COIL_HEIGHT, mm, misfit(drawing.coils.offset_mm, mm)) for mm in np.linspace(-gap_m * 500, 10, 16)
    ]
    cause, mm, least = min(tries, key=lambda each: each[2])
    if least < 0.1:
        yield cause.whole(
            say("both couplings are those of coils about {mm:.0f} mm out", mm=abs(mm)), *_COUPLING, _PHASE
        )


def _blocks(seen: Evidence, measured: Transfers) -> Iterator[Cause]:
    """Each resonator's and amplifier's own gain and tuning, with the loops open."""
    loops = Loops(measured, seen.settings.senders[0])
    link = max(loops.flat(tone, "link").db - measured.at("empty", (3, 4), tone).db for tone in TONES[:-1])
    if seen.failed("idle_loop_gain_max_db") and link > 0:
        yield BROAD_LINK.whole(
            say("it passes other tones {db:.0f} dB more strongly than the line leaks them", db=link)
        )
        return
    for sender in seen.settings.senders:
        if found := list(_channels(seen, Loops(measured, sender))):
            yield from found
            return


def _channels(seen: Evidence, loops: Loops) -> Iterator[Cause]:
    vehicle_sends = loops.sender == "vehicle"
    drawn, repeater = seen.drawing.resonators(vehicle_sends), "ground" if vehicle_sends else "vehicle"
    resonances = {tone: loops.resonance(tone) for tone in TONES}
    errors_db = {tone: resonances[tone].peak.db - drawn[tone].gain_db for tone in TONES}
    repeater_db = seen.drawing.direction(vehicle_sends).repeater.gain_db
    ends = {
        loops.sender: [errors_db[tone] for tone in INFORMATION],
        repeater: [loops.flat(tone, repeater).db - repeater_db for tone in INFORMATION],
    }
    explained: set[str] = set()
    for end, each_db in ends.items():
        if is_everywhere(each_db) and abs(np.median(each_db)) > _GAIN_DB:
            explained |= set(INFORMATION)
            signs = say(
                "it is {db:+.1f} dB from the drawing at every information tone", db=np.median(each_db)
            )
            yield (VEHICLE_GAIN if end == "vehicle" else GROUND_GAIN).whole(
                signs, "information_loop_gain_min_db"
            )
    if is_everywhere(faults_db := [errors_db["f01"], errors_db["f02"]]) and max(faults_db) < -_GAIN_DB:
        explained |= {"f01", "f02"}
        yield FAULT_GAIN.whole(say("both are about {db:+.1f} dB from the drawing", db=np.mean(faults_db)))
    for tone in (each for each in TONES if each not in explained):
        offset_hz = resonances[tone].offset_hz
        place = say(
            "the {end}'s channel for {tone}",
            end=END[loops.sender if tone in INFORMATION else "ground"],
            tone=tone,
        )
        if offset_hz is None and errors_db[tone] < -LOST_DB:
            yield DEAD_CHANNEL.at(place, None, say("it has no resonance, and next to no gain"))
        elif offset_hz is not None and abs(offset_hz.value) > seen.limit("resonator_error_max_hz"):
            yield DETUNED.at(
                place, None, say("it peaks {hz:+.0f} Hz from the drawing", hz=offset_hz.value.real)
            )
        elif abs(errors_db[tone]) > _GAIN_DB:
            yield CHANNEL_GAIN.at(place, None, say("it is {db:+.1f} dB from the drawing", db=errors_db[tone]))


def _stuck(end: str, output: str, tone: str, *, high: bool) -> Cause:
    signs = say(
        "it stays {level} while {tone} comes and goes", level=say("high") if high else say("low"), tone=tone
    )
    return STUCK_OUTPUT.at(say("the {end}'s {output}", end=END[end], output=output), None, signs)


def _logic(seen: Evidence, measured: Transfers) -> Iterator[Cause]:
    """With every block as drawn: the switch and the outputs, against the tones that really sound."""
    occupied = [
        ToneTimeline(measured.config, each)
        for each in seen.data.named("information/") or seen.data.named("pass/")
    ]
    breaks = [ToneTimeline(measured.config, each) for each in seen.data.named("breaks/")]
    inside = [(each, each.between(*inside_s(each)[1:])) for each in occupied]
    if seen.failed("howl_power_max_pct"):
        yield HOWL.whole(say("an amplifier gives out power at none of the seven tones"), "howl_power_max_pct")
    if all((each.sounding["fa"] & each.shows_any(INFORMATION))[late].mean() > 0.5 for each, late in inside):
        yield STUCK_SWITCH.whole(
            say("fa goes on sounding beside the information tone"), "absent_while_occupied_passes"
        )
        return
    for tone, output in GROUND_OUTPUTS.items():
        sounds = np.concatenate([each.sounding[tone] for each in occupied + breaks])
        high = np.concatenate([each.reported[tone] for each in occupied + breaks])
        if sounds.any() and not sounds.all() and (high.all() or not high.any()):
            yield _stuck("ground", output, tone, high=bool(high.any()))
    readings = [
        (event["label"], {name for name, high in event["inputs"].items() if high})
        for each in occupied + breaks
        for event in each.capture.events
        if "inputs" in event
    ]
    working = set()
    for tone in INFORMATION:
        output = VEHICLE_OUTPUTS[tone]
        levels = {output in high for _, high in readings}
        if len(levels) > 1:
            working.add(output)
        elif seen.passed("information_tone_errors", "information_level_min_v"):
            yield _stuck("vehicle", output, tone, high=levels.pop())
    held = any(
        label.endswith(" early") and "partial" not in label and high & working for label, high in readings
    )
    if held and seen.failed("fault_output_errors") and seen.passed("fault_permissive_max_ms"):
        yield SLOW_OUTPUTS.whole(say("a break stops the tone in time, but the vehicle still shows it"))
