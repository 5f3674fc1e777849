import re
from types import SimpleNamespace as Stub

import numpy as np
import pytest

from fixtures.files.datafile import InputError
from procedures.framework.catalog import load_fixture, system_named
from procedures.framework.plan import load_plan
from procedures.metrology.accuracy import BenchAccuracy
from procedures.systems.point_code import demodulated, stimulus

NAMES = {spec.name for spec in demodulated.MEASURES}
SENT = np.resize(stimulus.message(8), 3000)
SYMBOLS_S = 0.1 + np.arange(1000) / 2000


def judged(delay_s, spoil=lambda clocks_s, words: (clocks_s, words), symbols_s=SYMBOLS_S):
    """A made-up output that gives the bits sent, each symbol after this delay."""
    clocks_s, words = spoil(SYMBOLS_S + delay_s, SENT.reshape(-1, 3).copy())
    capture = Stub(
        notes={"phases": 8},
        slow_time_s=clocks_s,
        slow_rate_hz=1e4,
        carriage_m=np.zeros(clocks_s.size),
        position_at=np.zeros_like,
        edges_s=lambda line: clocks_s,
        line=lambda name: words[:, int(name[-1]) - 1],
    )
    return demodulated.judge(load_fixture("point-code"), capture, symbols_s, SENT, BenchAccuracy())


@pytest.mark.parametrize("delay_ms", [0.1, 0.25, 1.0, 7.74, 45.0])
def test_any_delay_is_found_with_no_error(delay_ms):
    rate, delay = judged(delay_ms / 1e3)
    assert (rate.value, delay.value) == (0, pytest.approx(delay_ms))


@pytest.mark.parametrize(
    ("spoil", "errors"),
    [
        (lambda t, w: (t, w ^ (np.arange(3000).reshape(-1, 3) == 1234)), 1),
        (lambda t, w: (np.delete(t, 500), np.delete(w, 500, axis=0)), 3),
        (lambda t, w: (np.insert(t, 500, t[500] - 1e-4), np.insert(w, 500, w[500], axis=0)), 3),
        (lambda t, w: (t[:500], w[:500]), 3 * 496),
    ],
    ids=["wrong bit", "lost clock", "double clock", "dies halfway"],
)
def test_every_spoilt_symbol_counts(spoil, errors):
    assert judged(1e-3, spoil)[0].where.startswith(f"{errors} errors")


def test_the_delay_carries_the_wander_that_the_reference_clock_showed():
    wandering_s = SYMBOLS_S + 2e-5 * np.cos(np.linspace(0, 4 * np.pi, SYMBOLS_S.size))
    steady, wandering = (judged(1e-3, symbols_s=each)[1].budget for each in (SYMBOLS_S, wandering_s))
    assert (steady["symbol clock"], wandering["symbol clock"]) == pytest.approx((0, 0.02 / 2**0.5), abs=1e-4)


def test_a_dead_or_inverted_output_has_no_delay():
    assert [each.value for each in judged(1e-3, lambda t, w: (t[:0], w[:0]))] == [None, None]
    rate, delay = judged(1e-3, lambda t, w: (t, 1 - w))
    assert rate.value > 0.25
    assert delay.value is None


def plan_without(folder, pattern):
    text = system_named("point-code").fixture.read_text(encoding="utf-8")
    (folder / "unit.toml").write_text(re.sub(rf"(?m)^({pattern}) = .*", "", text), encoding="utf-8")
    plan = (
        'format = 1\nname = "mine"\nextends = "point-code"\n[procedures.point-code]\nfixture = "unit.toml"\n'
    )
    (folder / "mine.toml").write_text(plan, encoding="utf-8")
    return str(folder / "mine.toml")


def test_an_unwired_demodulator_is_not_tested_and_can_have_no_defect(tmp_path, run_plan):
    plan = plan_without(tmp_path, r"data_clock|data_\d|select_\d_phase")
    assert {each.measurement for each in load_plan(plan).not_tested} >= NAMES
    with pytest.raises(InputError, match="needs a fixture with the demodulator's outputs wired"):
        run_plan(plan, "data-demodulator-slow")


@pytest.mark.parametrize("name", ["data_clock", "data_3", "select_4_phase"])
def test_a_half_wired_demodulator_is_refused(tmp_path, name):
    with pytest.raises(InputError, match=f"{name}: is missing"):
        load_plan(plan_without(tmp_path, name))


def test_an_older_plan_needs_no_limit_for_it(tmp_path):
    text = system_named("point-code").plan.read_text(encoding="utf-8")
    (tmp_path / "old.toml").write_text(re.sub(r"(?m)^data_output.*", "", text), encoding="utf-8")
    assert {each.measurement for each in load_plan(str(tmp_path / "old.toml")).not_tested} >= NAMES
