"""Waiting for the DUT to reach the state that is due, and no longer than that takes."""

from dataclasses import replace

import numpy as np

from fixtures.systems.three_wire.drawing import VEHICLE_OUTPUTS
from procedures.acquisition.recorder import Recorder
from procedures.systems.three_wire.decoding import ToneTimeline
from procedures.systems.three_wire.howl import WIDEBAND_S, is_clean
from procedures.systems.three_wire.settings import OBSERVED_S, Config
from procedures.systems.three_wire.wording import SILENCE


def await_state(
    recorder: Recorder,
    config: Config,
    label: str,
    tone: str,
    *,
    occupied: bool,
    since_s: float,
    full: bool = False,
) -> None:
    """Listen until a change made at `since_s` has settled, and then note the vehicle's outputs under `label`.

    It has settled once `tone`, or `SILENCE`, has been all that sounds and is reported for `config.settled_s`,
    with no howl and the right outputs on the vehicle. Any other state gets the whole of `settle_s` and is then
    observed, as every state is if `full`. So ending early never fails a DUT.
    """
    deadline_s = since_s + config.settings.settle_s + OBSERVED_S + 2 * config.edge_s
    due = {VEHICLE_OUTPUTS[tone]} if occupied and tone != SILENCE else set()
    while True:
        left_s = deadline_s - recorder.time_s
        if not full:
            left_s = min(left_s, config.settled_s - _held_s(recorder, config, tone, since_s))
        if left_s > 1.2 * WIDEBAND_S:
            recorder.wait(left_s - WIDEBAND_S)
            continue
        reading_s = recorder.time_s
        recorder.wait_wideband(f"wide-band: {label}", 1.2 * WIDEBAND_S if left_s > WIDEBAND_S else WIDEBAND_S)
        is_late = recorder.time_s >= deadline_s
        if is_late or _held_s(recorder, config, tone, since_s) >= config.settled_s:
            recorder.inputs(label)
            timeline = _since(recorder, config, reading_s)
            if is_late or (timeline.vehicle_outputs(label) == due and is_clean(timeline)):
                return
            since_s = recorder.time_s


def _since(recorder: Recorder, config: Config, from_s: float) -> ToneTimeline:
    """From just before `from_s`. Decoding the whole of a long capture at every look would keep the bench waiting."""
    whole = recorder.so_far()
    output = max(0, min(int((from_s - whole.start_s) * whole.rate_hz), whole.phasors.shape[-1]) - 2)
    slow = max(0, int((from_s - whole.slow_start_s) * whole.slow_rate_hz) - 1)
    tail = replace(
        whole,
        phasors=whole.phasors[..., output:],
        start_s=whole.start_s + output / whole.rate_hz,
        carriage_m=whole.carriage_m[slow:],
        line_bits=whole.line_bits[slow:],
        slow_start_s=whole.slow_start_s + slow / whole.slow_rate_hz,
    )
    return ToneTimeline(config, tail)


def _held_s(recorder: Recorder, config: Config, tone: str, since_s: float) -> float:
    """For how long the state has been the one that is due, as far as the demodulator has seen."""
    end_s = recorder.time_s - config.edge_s
    if end_s <= since_s + config.edge_s:
        return -config.edge_s
    timeline = _since(recorder, config, since_s)
    wrong = ~timeline.shows_only(tone)
    if tone == SILENCE:
        wrong |= timeline.stirring
    return end_s - float(np.max(timeline.time_s[wrong], initial=since_s))
