"""Causes of a FAIL in `block`."""

from collections.abc import Iterator

import numpy as np

from fixtures.systems.block.drawing import per_block
from procedures.decoders.fsk import read_frames
from procedures.diagnosis.crossed_line import DEAF_RECEIVER, LOST_DB, is_everywhere
from procedures.framework.diagnosis import Cause, Evidence
from procedures.systems.block.decoding import cable_emf_v, decode_cable
from reports.phrases import say

WRONG_NUMBER = Cause(
    say("a ground transmitter set to the wrong number"),
    say("that transmitter's number setting"),
    say("compare the setting with the drawing"),
)
GROUND_LEVEL = Cause(
    say("a ground transmitter that is dead or at the wrong level"),
    say("that transmitter and its feed to the cable"),
    say("measure its output at the cable"),
)
CHECK_SIGNAL = Cause(
    say("a check signal that is lost or at the wrong level"),
    say("the check oscillator at the cable's far end, and the cable"),
    say("measure the check signal at both ends of the cable"),
)
ECHO_LEVEL = Cause(
    say("a vehicle's transmitter at the wrong level"),
    say("the vehicle's transmitter and front antenna"),
    say("measure the front antenna's current and height"),
)
STUCK_SWITCH = Cause(
    say("a check signal that does not switch off"),
    say("the switch of that block's check signal"),
    say("stand the vehicle in the block, and look for the check signal at the far end"),
)
SHORT_CABLE = Cause(
    say("a cable that starts late"),
    say("the start of that cable"),
    say("measure from the boundary to the cable's end"),
)
SLOW_CONTROLLER = Cause(
    say("a controller whose outputs lag"),
    say("the controller's output stage and its filters"),
    say("remove a check signal, and time the output on a scope"),
)
EARLY_RELEASE = Cause(
    say("a controller that clears a block before check-out"),
    say("the controller's release logic"),
    say("stand the vehicle across a boundary: both blocks must show occupied"),
)
NO_SUPERVISION = Cause(
    say("a controller that takes a silent cable for a clear one"),
    say("the controller's supervision of the check signal"),
    say("unplug an empty block's cable: the block must show occupied"),
)
POWER_UP = Cause(
    say("outputs that show clear while the controller is off or starting"),
    say("the controller's reset circuit, and the outputs' pull-downs"),
    say("watch an output on a scope while switching the power off and on"),
)
LOSSY_CABLE = Cause(
    say("a leaky cable that loses too much along its length"),
    say("that cable's jacket and connectors, for water or a crush"),
    say("measure its loss from end to end with a network analyser"),
)
COVERED_SLOT = Cause(
    say("a slot of a leaky cable that is covered or damaged"),
    say("the cable and its clamps there"),
    say("remove any metal from that place, and sweep again"),
)
WEAK_LEAKAGE = Cause(
    say("a leaky cable that radiates too little"),
    say("that cable's type, and whether its slots face the antennas"),
    say("put another block's cable in its place"),
)
HYBRID = Cause(
    say("a hybrid that is out of balance with its cable"),
    say("that hybrid's balance resistor, and the cable's termination"),
    say("put a 50 Ω load in the cable's place: if the leak stays, the hybrid is at fault"),
)

_DELAY, _LEAD, _LAG = "block_output_delay_max_ms", "block_check_in_lead_min_mm", "block_check_out_lag_min_mm"
_MISSED, _EXTRA, _RESPONSE = "block_outputs_missed", "block_outputs_extra", "block_fault_response_max_ms"
_ECHO = "block_echo_level_error_db"


def diagnose(seen: Evidence) -> Iterator[Cause]:
    for rules in (_leaky_cable, _sent, _received, _controller):
        if found := list(rules(seen)):
            yield from found
            return


def _block(seen: Evidence, block: int) -> tuple[str, float]:
    return say("block {block}", block=block + 1), float(seen.drawing.boundaries_m[block : block + 2].mean())


def _db(volts: np.ndarray, drawn_v: float) -> float:
    return 20 * float(np.log10(np.abs(volts).mean() / drawn_v + 1e-9))


def _leaky_cable(seen: Evidence) -> Iterator[Cause]:
    """A weak transmitter on the vehicle looks like a high coupling loss, but in every block."""
    for name, cause, signs in (
        ("block_hybrid_isolation_db", HYBRID, say("its transmitter leaks into its receiver")),
        ("block_fading_depth_db", COVERED_SLOT, say("the echo fades deeply there")),
        ("block_cable_loss_db_m", LOSSY_CABLE, say("the echo weakens along the cable")),
        ("block_coupling_loss_50_db", WEAK_LEAKAGE, say("the echo is weak all along that cable")),
    ):
        if (
            seen.failed(name)
            and not np.isnan(seen.value(name))
            and (at_m := seen.results[name].position_m) is not None
        ):
            block = int(np.searchsorted(seen.drawing.boundaries_m[1:-1], at_m))
            if cause is not WEAK_LEAKAGE or not any(each.cause == ECHO_LEVEL.cause for each in _sent(seen)):
                yield cause.at(_block(seen, block)[0], at_m, signs)
                return


def _sent(seen: Evidence) -> Iterator[Cause]:
    """What the ground and the vehicle put on each cable, with the vehicle at rest."""
    drawing, rests, echoes_db = seen.drawing, seen.data.named("rest-")[::-1], []
    ground, lost = drawing.ground, False
    for block, (here, number) in enumerate(zip(rests, drawing.track.numbers, strict=True)):
        sent_v, place = cable_emf_v(here, drawing, block, 1), _block(seen, block)
        sent_db = _db(sent_v, ground.transmitter_mv / 1e3)
        check_db = _db(cable_emf_v(rests[(block + 1) % drawing.count], drawing, block), ground.check_mv / 1e3)
        numbers = set(
            read_frames(here.time_s, sent_v, drawing.radio.baud, ground.transmitter_mv / 1e4).numbers
        )
        if seen.failed(name := "block_ground_level_error_db") and abs(sent_db) > seen.limit(name):
            lost |= sent_db < -LOST_DB
            yield GROUND_LEVEL.at(*place, say("its level is {db:+.1f} dB from the drawing", db=sent_db))
        elif len(numbers) == 1 and numbers != {number}:
            yield WRONG_NUMBER.at(
                *place, say("the cable carries {heard}, not {number}", heard=numbers.pop(), number=number)
            )
            return  # the controller then switches the wrong check signals
        elif seen.failed(name := "block_check_level_error_db") and abs(check_db) > seen.limit(name):
            yield CHECK_SIGNAL.at(*place, say("its level is {db:+.1f} dB from the drawing", db=check_db))
        drawn_v = drawing.echo_v(block, float(here.carriage_m.mean()), here.notes["gap_mm"] / 1e3)
        echoes_db.append(_db(cable_emf_v(here, drawing, block), drawn_v))
    if seen.failed(_ECHO) and is_everywhere(echoes_db) and not lost:
        yield ECHO_LEVEL.whole(
            say("the echo is {db:+.1f} dB from the drawing in every block", db=np.median(echoes_db)), _ECHO
        )


def _received(seen: Evidence) -> Iterator[Cause]:
    """How each block's receiver and switch answer those signals."""
    drawing, rests = seen.drawing, seen.data.named("rest-")[::-1]
    lines, deaf = per_block("clear", drawing.count), []
    for block, output in enumerate(lines if seen.failed(_MISSED, "block_false_alarms") else ()):
        empty = [each for each in rests if each is not rests[block]]
        checked = all(
            decode_cable(c.time_s, cable_emf_v(c, drawing, block), drawing).check.all() for c in empty
        )
        deaf += [block] * (checked and not any(each.line(output)[-1] for each in empty))
    if len(deaf) == 1:
        yield DEAF_RECEIVER.at(
            *_block(seen, deaf[0]), say("it shows occupied while empty, with a good check signal")
        )
        return
    for block, here in enumerate(rests if seen.failed("block_switch_errors") else ()):
        size_v = np.abs(cable_emf_v(here, drawing, block))
        if size_v.std() > 0.35 * min(drawing.ground.check_mv / 1e3, size_v.mean()):
            yield STUCK_SWITCH.at(
                *_block(seen, block), say("the check signal beats with the echo under the vehicle")
            )


def _controller(seen: Evidence) -> Iterator[Cause]:
    """The outputs on the move, through a power cut and under the injected faults."""
    if seen.failed(_DELAY) and seen.value(_RESPONSE) > seen.limit(_RESPONSE):
        signs = say(
            "the outputs are up to {ms:.0f} ms behind the cables, on the move and at a fault",
            ms=seen.value(_DELAY),
        )
        yield SLOW_CONTROLLER.whole(signs, _DELAY, _RESPONSE, _LEAD)
        return
    if seen.failed(power := "block_power_false_clears"):
        yield POWER_UP.whole(seen.results[power].where, power)
    if seen.failed(_LAG) and seen.failed(_EXTRA, _MISSED) and seen.passed(_LEAD):
        yield EARLY_RELEASE.whole(
            say("a block shows clear before its successor's own number comes back"), _LAG
        )
    elif seen.failed(_LEAD) and seen.passed(_DELAY, _MISSED):
        if (at_m := seen.results[_LEAD].position_m) is not None:
            signs = say("check-in comes late there, on the cable as well as at the output")
            yield SHORT_CABLE.at(say("the boundary at {x_mm:g} mm", x_mm=at_m * 1e3), at_m, signs)
    elif seen.failed(_RESPONSE) and seen.passed(_MISSED, _EXTRA) and np.isnan(seen.value(_RESPONSE)):
        signs = say("normal passes are right, but not {fault}", fault=seen.results[_RESPONSE].where)
        yield NO_SUPERVISION.whole(signs, _RESPONSE)
