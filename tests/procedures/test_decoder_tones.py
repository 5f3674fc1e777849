import numpy as np
import pytest

from procedures.decoders.errors import NoSignal
from procedures.decoders.tones import Segment, find_overlaps, segment_tones
from tests.procedures.decoder_signals import RATE_HZ, noise

NAMES = ("absent", "info", "fault")
TIME_S = np.arange(10_000) / RATE_HZ


def sounding(*bursts, snr_db=50, seed=0):
    rng = np.random.default_rng(seed)
    levels = np.array([noise(rng, len(TIME_S), snr_db) for _ in NAMES])
    for name, start_s, end_s, level in bursts:
        levels[NAMES.index(name)] += level * (start_s <= TIME_S) * (end_s > TIME_S)
    return levels


def check(segments, tones, starts_s):
    assert [segment.tone for segment in segments] == tones
    assert [segment.start_s for segment in segments] == pytest.approx(starts_s, abs=0.002)
    assert [segment.end_s for segment in segments] == [*(one.start_s for one in segments[1:]), TIME_S[-1]]


@pytest.mark.parametrize("form", [np.abs, np.asarray])
def test_tones_of_unlike_levels_and_silence(form):
    levels = sounding(("absent", 0, 0.2, 0.1), ("info", 0.2, 0.5, 1), ("info", 0.7, 1, 0.25))
    check(segment_tones(TIME_S, form(levels), NAMES), ["absent", "info", None, "info"], [0, 0.2, 0.5, 0.7])
    assert find_overlaps(TIME_S, form(levels), NAMES) == []


def test_a_weak_tone_that_never_stops_does_not_chatter():
    check(segment_tones(TIME_S, sounding(("fault", 0, 1, 1), snr_db=14), NAMES), ["fault"], [0])


def test_brief_gaps_and_blips_are_ignored_unless_asked_for():
    levels = sounding(("absent", 0, 0.3, 1), ("absent", 0.302, 1, 1), ("fault", 0.6, 0.602, 3))
    check(segment_tones(TIME_S, levels, NAMES), ["absent"], [0])
    every = segment_tones(TIME_S, levels, NAMES, thresholds_v=0.5, min_duration_s=0.001)
    check(every, ["absent", None, "absent", "fault", "absent"], [0, 0.3, 0.302, 0.6, 0.602])


def test_a_masked_tone_shows_as_an_overlap():
    levels = sounding(("fault", 0, 1, 1), ("info", 0.4, 0.6, 0.2))
    check(segment_tones(TIME_S, levels, NAMES), ["fault"], [0])
    (overlap,) = find_overlaps(TIME_S, levels, NAMES)
    assert overlap.tones == ("info", "fault")
    assert (overlap.start_s, overlap.end_s) == pytest.approx((0.4, 0.6), abs=0.002)


def test_a_spur_of_a_loud_tone_is_no_tone():
    levels = sounding(("fault", 0, 1, 1), ("info", 0, 1, 0.002), snr_db=100)
    assert find_overlaps(TIME_S, levels, NAMES) == []


def test_given_thresholds_decide():
    levels = sounding(("absent", 0, 0.5, 0.1), ("info", 0.5, 1, 0.4))
    check(segment_tones(TIME_S, levels, NAMES, thresholds_v=[0.05, 0.5, 0.5]), ["absent", None], [0, 0.5])


def test_noise_is_no_answer_unless_thresholds_say_what_a_tone_is():
    for levels in [np.zeros((3, len(TIME_S))), *(sounding(seed=seed) for seed in range(20))]:
        with pytest.raises(NoSignal):
            segment_tones(TIME_S, levels, NAMES)
        assert segment_tones(TIME_S, levels, NAMES, thresholds_v=0.5) == [Segment(None, 0, TIME_S[-1])]


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="each of 2 tones"):
        segment_tones(TIME_S, sounding(), NAMES[:2])
    with pytest.raises(ValueError, match="thresholds_v"):
        segment_tones(TIME_S, sounding(), NAMES, thresholds_v=[1, 1])
