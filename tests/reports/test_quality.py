import time
from dataclasses import astuple, replace
from datetime import date, timedelta

import numpy as np
import pytest
from sqlalchemy import select

from reports import quality
from reports.certificate import plots
from reports.errors import NotUsable
from reports.quality import control
from reports.record import Job
from reports.store import Query, Store, schema, seals
from tests.reports.samples import START, finished, keep, measurement, opening

NAME = "crossing_error_max_mm"


@pytest.fixture(scope="module")
def factory(tmp_path_factory):
    both = [measurement(value=1.4, verdict="FAIL"), measurement("level_mv", None, "FAIL")]
    with Store(tmp_path_factory.mktemp("factory")) as store:
        keep(store, "A", "PASS", 0)
        keep(store, "B", "ERROR", 1, measurements=both)
        keep(store, "B", "PASS", 2)
        keep(store, "C", "FAIL", 3)
        keep(store, "D", "FAIL", 4, measurements=both)
        keep(store, "D", "FAIL", 5, measurements=both)
        keep(store, "E", "INCONCLUSIVE", 6)
        keep(store, "F", "ABORTED", 7)
        keep(store, "C", "PASS", 2880)
        keep(store, "G", "PASS", 2881)
        keep(store, "A", "FAIL", -5, simulated=True)
        keep(store, "H", "FAIL", 8, replay_of="earlier")
        for minute in (9, 10):
            keep(store, minute=minute, job=Job(serial="R", reference_unit=True))
        store.begin(opening(finished("I")))
        yield store


def test_each_real_unit_counts_once_by_its_first_judged_run(factory):
    found = quality.first_pass_yield(factory)
    assert (found.passed, found.failed, found.inconclusive, found.errors, found.aborted) == (3, 2, 1, 1, 1)
    assert (found.first_pass, found.final) == (3 / 6, 4 / 6)
    assert [(each.units, each.passed) for each in found.days] == [(5, 2), (1, 1)]


@pytest.mark.skipif(not hasattr(time, "tzset"), reason="needs to set the time zone")
def test_a_day_begins_at_local_midnight_in_a_zone_that_is_no_whole_hour_from_utc(tmp_path):
    try:
        with pytest.MonkeyPatch.context() as patch, Store(tmp_path) as store:
            patch.setenv("TZ", "NPT-5:45")  # midnight is at 18:15 UTC, 525 minutes after START
            time.tzset()
            keep(store, "A", "PASS", 524)
            keep(store, "B", "FAIL", 525)
            days = quality.first_pass_yield(store).days
    finally:
        time.tzset()
    assert [astuple(each) for each in days] == [(date(2026, 3, 2), 1, 1), (date(2026, 3, 3), 1, 0)]


def test_a_retest_is_no_first_pass_in_a_later_period(factory):
    assert quality.first_pass_yield(factory, Query(since=START + timedelta(days=1))).units == 1
    assert quality.first_pass_yield(factory, Query(serial_part="c")).first_pass == 0


def test_training_runs_are_seen_only_when_asked_for(factory):
    found = quality.first_pass_yield(factory, Query(population="training"))
    assert (found.units, found.failed) == (1, 1)


def test_pareto(factory):
    found = quality.pareto(factory)
    assert [(each.name, each.units, each.cumulative) for each in found.causes] == [
        (NAME, 2, 2 / 3),
        ("level_mv", 1, 1),
    ]


def test_capability_takes_first_runs_in_order(factory):
    found = quality.capability(factory, NAME)
    assert [(each.serial, each.value) for each in found.recent] == [
        *[("A", 0.31), ("B", 0.31), ("C", 1.52), ("D", 1.4), ("E", 0.99), ("G", 0.31)]
    ]
    mean_range = (0 + 1.21 + 0.12 + 0.41 + 0.68) / 5
    assert found.cpk == pytest.approx((1 - 4.84 / 6) / (3 * mean_range / 1.128), rel=1e-3)
    assert sum(found.bin_counts) == 6
    assert quality.capability(factory, NAME, retests=True).count == 8
    unread = quality.capability(factory, "level_mv")
    assert (unread.count, unread.unread, unread.cpk, unread.exhibits()) == (0, 1, None, [])
    steady = quality.capability(factory, NAME, Query(population="reference"))
    assert (steady.count, steady.cpk, steady.out_of_control) == (2, None, [])


def test_cpk_never_pools_plans_or_limits(store):
    for index, value in enumerate((0.30, 0.32, 0.30, 0.32)):
        for plan, high in (("a", 0.5), ("b", 0.5), ("b", 1.0)):
            keep(store, f"{high}-{index}", plan_name=plan, measurements=[measurement(value=value, high=high)])
    found = quality.capabilities(store, NAME)
    assert [(each.plan, each.high, each.count) for each in found] == [
        ("b", 1.0, 4),
        ("b", 0.5, 4),
        ("a", 0.5, 4),
    ]
    assert [each.cpk for each in found] == pytest.approx(
        [0.69 / 0.0532, 0.19 / 0.0532, 0.19 / 0.0532], rel=1e-3
    )
    assert quality.capability(store, NAME) == found[0]
    assert "another plan or other limits" in " ".join(found[0].cautions)


def test_sound_rows_are_checked_without_leaving_sqlite(factory):
    keep(factory, "試験 100%", started=START + timedelta(microseconds=5), replay_of="x")
    with factory.database.reading() as connection:
        assert connection.execute(select(schema.results).where(seals.RESULT_IS_SUSPECT)).all() == []


def test_the_daily_yield_is_drawn_against_dates(factory):
    figures = quality.first_pass_yield(factory)
    drawn = plots.svg(figures.exhibits()[0])
    assert all(f">{each.day}<" in drawn for each in figures.days)


def test_every_figure_can_be_drawn(factory):
    figures = quality.first_pass_yield(factory), quality.pareto(factory), quality.capability(factory, NAME)
    drawn = [plots.svg(each) for figure in figures for each in figure.exhibits()]
    assert len(drawn) == 5
    assert "Fewer than 30" in drawn[3]


def test_a_mean_just_past_its_limit_prints_no_negative_zero(factory):
    study = replace(quality.capability(factory, NAME), mean=1.0001)
    assert study.cpk < 0
    assert "Cpk 0.00" in study.exhibits()[0].note


def test_an_empty_store_has_no_yield_rather_than_a_perfect_one(store):
    assert quality.first_pass_yield(store).first_pass is None
    assert quality.pareto(store).exhibits() == []
    with pytest.raises(NotUsable, match=NAME):
        quality.capability(store, NAME)


def test_a_shift_lowers_ppk_but_not_cpk():
    values = np.random.default_rng(1).normal(10, 0.1, 20_000) + np.repeat([-0.2, 0.2], 10_000)
    recent = [control.Reading("a", "", START, 10.29), control.Reading("b", "", START, 10.31)]
    words = {"name": "", "title": "", "unit": ""}
    found = control.study(
        **words, values=values, limits=(9.4, 11.0), limits_changed=False, unread=0, recent=recent
    )
    assert found.cpk == pytest.approx(0.6 / 0.3, rel=0.02)
    assert found.ppk == pytest.approx(0.6 / 3 / np.hypot(0.1, 0.2), rel=0.02)
    assert found.out_of_control == recent[1:]
