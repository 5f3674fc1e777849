"""A howl: an oscillation at none of the seven tones, which the demodulator alone would take for silence.

It is what remains of an amplifier's wide-band power once the tones' is taken away. The rig's own noise
remains too, up to what its self-test allows. Hum is not bounded, but it can only raise the result.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from procedures.metrology import terms
from procedures.metrology.accuracy import BenchAccuracy, rectangular
from procedures.metrology.budget import scaled, type_b
from procedures.metrology.measurement import MeasuredValue
from procedures.systems.three_wire.decoding import ToneTimeline
from procedures.systems.three_wire.wording import ON_END
from reports.phrases import joined, say

WIDEBAND_S = (
    0.015  # for which the power is measured: 30 beats between the closest tones that a drawing may have
)
_RIPPLE = 10 ** (0.022 / 10) - 1  # of the demodulator's passband, in power
_QUIET_PCT = 0.01  # a hundredth of the limit, in amplitude. More than this only lengthens a wait


def howls(timeline: ToneTimeline, accuracy: BenchAccuracy, where: str, label: str) -> list[MeasuredValue]:
    """The power outside the tones, as a percentage of a tone's at the amplifier's limit.

    It is from the last wide-band reading under `label`. A capture of version 1 has none.
    """
    events = [event for event in _readings(timeline) if event["label"] == f"wide-band: {label}"][-1:]
    results = []
    for event in events:
        all_pct, tones_pct = _powers_pct(timeline, event)
        stray_pct = max(0.0, all_pct - tones_pct)
        ripple = type_b(
            rectangular(_RIPPLE * tones_pct), say("the demodulator's passband ripple, rectangular")
        )
        budget = {say("filter"): ripple} | scaled(terms.gain(accuracy, stray_pct), 2)
        budget[say("noise floor")] = type_b(
            rectangular(_floor_pct(timeline, accuracy, tones_pct)),
            say("the self-test's limits on noise, interference and harmonics, rectangular"),
        )
        results.append(MeasuredValue(stray_pct, budget, joined([where, ON_END[timeline.signal]])))
    return results


def is_clean(timeline: ToneTimeline) -> bool:
    """Whether the latest wide-band reading shows the tones and nothing else."""
    all_pct, tones_pct = _powers_pct(timeline, _readings(timeline)[-1])
    return all_pct - tones_pct < 2 * _RIPPLE * tones_pct + _QUIET_PCT


def _floor_pct(timeline: ToneTimeline, accuracy: BenchAccuracy, tones_pct: float) -> float:
    """The most that a rig which passed its self-test adds: noise to half the sample rate, a spur, two harmonics."""
    config = timeline.config
    added_v2 = (accuracy.noise_uv_rthz / 1e6) ** 2 * config.rate_hz / 2 + (
        accuracy.interference_mv / 1e3
    ) ** 2 / 2
    harmonics_pct = 2 * tones_pct * math.pow(10, accuracy.distortion_dbc / 10)
    return 100 * added_v2 / (config.drawing.levels.limit_v**2 / 2) + harmonics_pct


def _readings(timeline: ToneTimeline) -> list[Mapping[str, Any]]:
    return [event for event in timeline.capture.events if "mean_square_v2" in event]


def _powers_pct(timeline: ToneTimeline, event: Mapping[str, Any]) -> tuple[float, float]:
    """All the power during a reading, and the tones' part of it."""
    full_v2 = timeline.config.drawing.levels.limit_v**2 / 2
    during_s = np.linspace(event["from_s"], event["to_s"], 64)
    tones_v2 = np.interp(during_s, timeline.capture.time_s, (timeline.levels_v**2).sum(axis=0) / 2)
    return 100 * event["mean_square_v2"][timeline.signal] / full_v2, 100 * float(tones_v2.mean()) / full_v2
