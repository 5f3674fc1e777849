"""The bits from the DUT's own data demodulator, against those that were sent."""

import numpy as np

from fixtures.physics.field import Floats
from fixtures.systems.point_code import Drawing
from procedures.acquisition.capture import Capture
from procedures.decoders import dpsk
from procedures.framework.track import position_at
from procedures.metrology import terms
from procedures.metrology.accuracy import BenchAccuracy
from procedures.metrology.budget import type_a
from procedures.metrology.measurement import MeasuredValue, count_spec, no_value, size_spec
from reports.phrases import say

ERROR_RATE = count_spec("data_output_error_rate", say("Unit's data output, bit error rate"), since=3)
DELAY = size_spec("data_output_delay_ms", say("Unit's data output, mean delay"), "ms", since=3)
MEASURES = (ERROR_RATE, DELAY)

_LATEST = 100  # symbols of delay that are searched. The shortest loop of the message has 172
_UNRELATED = 0.25  # with more of its bits wrong, an output cannot be matched to the message


def judge(
    drawing: Drawing, capture: Capture, symbols_s: Floats, sent: dpsk.Bits, accuracy: BenchAccuracy
) -> tuple[MeasuredValue, MeasuredValue]:
    """One pass's error rate and delay. `symbols_s` is when each symbol of the bits `sent` peaked on the line.

    The output is given one delay for the whole pass. A symbol with no clock there, or with two, is wholly wrong.
    """
    phases = capture.notes["phases"]
    width, edges_s = dpsk.bits_per_symbol(phases), capture.edges_s("data_clock")
    if symbols_s.size < 2 * _LATEST:
        nothing = no_value(say("the pass was too short to compare the unit's data"))
        return nothing, nothing
    edges_s = edges_s[(edges_s > symbols_s[0]) & (edges_s < symbols_s[-1])]
    if not edges_s.size:
        nothing = no_value(say("data_clock never rose, {phases}-phase", phases=phases))
        return nothing, nothing
    samples = np.searchsorted(capture.slow_time_s, edges_s)
    given = np.column_stack([capture.line(line)[samples] for line in drawing.data_outputs[1 : 1 + width]])
    places = np.interp(edges_s, symbols_s, np.arange(symbols_s.size))
    into = np.angle(np.exp(2j * np.pi * places).sum()) / (2 * np.pi)
    slots = np.round(places - into).astype(np.intp).clip(0, symbols_s.size - 1)
    words = np.full((symbols_s.size, width), 2, dtype=np.uint8)  # 2 is neither bit
    words[slots] = given
    words[np.bincount(slots, minlength=symbols_s.size) > 1] = 2

    due = sent.reshape(-1, width)
    # The first and last slots may have their clocks outside the pass.
    lag = min(range(_LATEST), key=lambda n: (words[_LATEST:-2] != due[_LATEST - n : -2 - n]).sum())
    wrong = words[2 + lag : -2] != due[2 : -2 - lag]
    count = say(
        "{errors} errors in {bits} bits, {phases}-phase",
        errors=int(wrong.sum()),
        bits=wrong.size,
        phases=phases,
    )
    first_m = position_at(capture, symbols_s[2 + wrong.any(axis=1).argmax()]) if wrong.any() else None
    rate = MeasuredValue(float(wrong.mean()), where=count, position_m=first_m)
    if wrong.mean() > _UNRELATED:
        return rate, no_value(say("the unit's bits are not those sent, {phases}-phase", phases=phases))
    delay_ms = 1e3 * float(np.mean((edges_s - symbols_s[slots - lag])[slots >= lag]))
    # The two clocks keep nearly in step, so averaging does not remove the sampling's error.
    budget = terms.line_sampling(capture.slow_rate_hz, 1e3) | _symbol_clock_ms(symbols_s, accuracy)
    return rate, MeasuredValue(abs(delay_ms), budget, say("{phases}-phase", phases=phases))


def _symbol_clock_ms(symbols_s: Floats, accuracy: BenchAccuracy) -> terms.Budget:
    """The error of the reference receiver's clock, which is a running mean over `dpsk.TIMING_SYMBOLS`.

    The symbols were sent evenly, so any departure from a straight line is that clock's. It is slow, and is not
    taken to average out. At a pass's end the mean is one-sided, and lags by a quarter of its length.
    """
    count = np.arange(symbols_s.size)
    line = np.polyfit(count, symbols_s, 1)
    wander_ms = 1e3 * float(np.std(symbols_s - np.polyval(line, count)))
    dof = symbols_s.size / dpsk.TIMING_SYMBOLS - 2
    wander = type_a(wander_ms, dof, say("the symbols' departure from even spacing"))
    return {say("symbol clock"): wander} | terms.timebase(accuracy, 1e3 * line[0] * dpsk.TIMING_SYMBOLS / 4)
