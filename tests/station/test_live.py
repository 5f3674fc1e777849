"""What is made of a run for the screen: the feed, the traces and the time left."""

import asyncio

import numpy as np
import pytest

from procedures.acquisition.events import StepInfo, Trace
from rig.station.feed import TRACE_POINTS_MAX, Feed
from rig.station.progress import FILE, Progress, StageTimes
from rig.station.traces import Traces


def snapshot(feed):
    async def first():
        return await anext(feed.follow(("trace", "tones")))

    return asyncio.run(first())


def test_a_slow_screen_gets_the_present_and_never_a_backlog():
    async def follow():
        feed = Feed()
        updates = feed.follow(("carriage", "trace"))
        assert await anext(updates) == {"carriage": None, "trace": None}
        for n in range(3 * TRACE_POINTS_MAX):
            feed.publish(carriage=n)
            feed.add_points([[n]])
        update = await anext(updates)
        assert (update["carriage"], len(update["points"]), update["points"][-1]) == (n, TRACE_POINTS_MAX, [n])
        feed.add_points([["old"]])
        feed.publish(trace="next")
        feed.add_points([["new"]])
        feed.close()
        assert [each async for each in updates] == [{"trace": "next", "points": [["new"]]}]

    asyncio.run(follow())


def test_thinning_keeps_a_null_and_phase_is_against_the_reference():
    time_s = np.arange(1000) / 1e4
    drift = np.exp(40j * time_s)
    phasors = np.array([[1j * np.tanh((time_s - 0.0437) * 3e3) * drift], [2 * drift]], np.complex64)
    Traces(feed := Feed()).add(Trace("sweep", ("antenna", "line"), (3e4,), time_s, time_s, phasors, "line"))
    points = snapshot(feed)["points"]
    assert len(points) <= 10
    assert min(points, key=lambda point: point[2])[1::2] == [43.7, None]
    assert (points[0][2:], points[-1][2:]) == ([0, -90], [0, 90])


@pytest.mark.parametrize(("last_v", "sounding"), [(1.0, ["37 kHz"]), (0.0, [])])
def test_the_tone_shown_is_the_one_sounding_at_the_end_of_the_block(last_v, sounding):
    time_s = np.arange(600) / 1e4
    phasors = np.full((2, 8, 600), 2e-4, np.complex64)
    phasors[0, 2, :400], phasors[1, 7, 400:] = 1, last_v
    tones = tuple(30e3 + 1e3 * n for n in range(8))
    Traces(feed := Feed()).add(Trace("pass", ("a", "b"), tones, time_s, time_s, phasors, None))
    assert [tone["label"] for tone in snapshot(feed)["tones"] if tone["on"]] == sounding
    assert snapshot(feed)["trace"]["reference"] is None
    points = snapshot(feed)["points"]
    assert (points[0][4:], points[-1][4:]) == ([32, None], [None, 37 if last_v else None])


def test_time_left_is_learnt_and_leaves_out_the_operator(tmp_path):
    stages, now = [StepInfo("self-test", "Self-test", 1), StepInfo("speed", "Passes", 10)], [0.0]
    first = Progress(stages, None, lambda: now[0])
    now[0] += 30
    assert first.reached(0, 1)["left_s"] is None
    now[0] += 108
    first.waited(100)
    assert first.reached(1, 4)["left_s"] == 12
    now[0] += 12
    first.reached(1, 10)
    (tmp_path / FILE).write_text("{cut off", encoding="utf-8")
    StageTimes(tmp_path).learn("speed", first.spent_s)
    assert Progress(stages, StageTimes(tmp_path).get("speed"), lambda: now[0]).reached(0, 0)["left_s"] == 50
