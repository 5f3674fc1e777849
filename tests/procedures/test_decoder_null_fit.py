import numpy as np
import pytest

from procedures.decoders.errors import NoSignal
from procedures.decoders.null_fit import fit_nulls
from tests.procedures.decoder_signals import (
    CROSSINGS_M,
    MOVED_CROSSINGS_M,
    line,
    noise,
    received,
    travel,
    true_density,
)

DEPARTURES = {
    "none": (0, CROSSINGS_M, 0),
    "moved": (0, MOVED_CROSSINGS_M, 0),
    "pitched": (0, CROSSINGS_M, 3),
    "gap": (0.3e-3, CROSSINGS_M, 0),
    "all": (-0.3e-3, MOVED_CROSSINGS_M, -3),
    "missing": (0, CROSSINGS_M[:4] + CROSSINGS_M[5:], 0),
}


@pytest.fixture
def rng():
    return np.random.default_rng(11)


def positions_m(fits):
    return np.array([fit.position_m for fit in fits])


@pytest.mark.parametrize("gap_m", [0.01, 0.03])
@pytest.mark.parametrize("departure", DEPARTURES)
@pytest.mark.parametrize("snr_db", [60, 200])
def test_finds_the_true_zero_of_a_unit_unlike_its_drawing(rng, gap_m, departure, snr_db):
    gap_error_m, crossings_m, pitch_deg = DEPARTURES[departure]
    drawing, unit = line(gap_m), line(gap_m + gap_error_m, crossings_m, pitch_deg)
    _, x = travel(0.1, 1.2)
    phasors = received(rng, unit.curve(x), snr_db, leakage=0.1)
    fits = fit_nulls(x, phasors, drawing.curve, drawing.nulls_m, unit.nulls_m + 0.4e-3)
    assert positions_m(fits) == pytest.approx(unit.nulls_m, abs=0.01e-3)


def test_positions_may_be_uneven_stepped_and_backwards(rng):
    x = 1.2 - 1.1 * np.linspace(0, 1, 20_000) ** 1.7
    counted = np.round(x / 5e-6) * 5e-6
    found = line().nulls_m[::-1]
    fits = fit_nulls(counted, received(rng, line().curve(x), 60), line().curve, line().nulls_m, found)
    assert positions_m(fits) == pytest.approx(found, abs=0.005e-3)
    assert [fit.drawn_m for fit in fits] == list(found)


def test_gives_gain_leakage_and_residual():
    _, x = travel(0.1, 1.2)
    gain, nulls = 3e7 * np.exp(1j), line().nulls_m

    def fit(unit):
        phasors = 0.3 * np.exp(1j) * (unit.curve(x) + 0.05j)
        return fit_nulls(x, phasors, lambda at: 1e-8 * line().curve(at), nulls, unit.nulls_m)

    for one in fit(line()):
        assert one.gain == pytest.approx(gain, rel=1e-3)
        assert one.leakage_v == pytest.approx(0.015, rel=1e-3)
        assert one.residual < 1e-3
    assert all(one.residual > 0.02 for one in fit(line(0.025)))


def test_scatter_is_as_stated_and_near_the_bound(rng):
    _, x = travel(0.1, 1.2)
    clean, nulls = line().curve(x), line().nulls_m
    passes = [fit_nulls(x, received(rng, clean, 20), line().curve, nulls, nulls) for _ in range(60)]
    errors = np.array([positions_m(fits) - nulls for fits in passes])
    stated = np.array([[fit.uncertainty_m for fit in fits] for fits in passes])
    information = [np.sum(line().curve(x[np.abs(x - null) < 0.05], 1) ** 2) for null in nulls]
    assert np.sqrt(np.mean((errors / stated) ** 2)) == pytest.approx(1, abs=0.12)
    assert 0.9 < np.sqrt(np.mean(errors**2 * information / true_density(20))) < 1.2


def test_no_null_is_no_answer(rng):
    _, x = travel(0.35, 0.65)
    for phasors, near_m in [
        (noise(rng, len(x), 0), 0.5),
        (np.zeros(len(x)), 0.5),
        (received(rng, np.ones(len(x))), 0.5),
        (received(rng, np.abs(line().curve(x)) + 0.1), 0.5),
        (received(rng, line().curve(x)), 0.9),
    ]:
        with pytest.raises(NoSignal, match=f"{near_m * 1e3:.0f}"):
            fit_nulls(x, phasors, line().curve, line().nulls_m, [near_m])


def test_nothing_found_is_nothing_fitted_and_a_wrong_template_is_refused():
    _, x = travel(0.35, 0.65)
    assert fit_nulls(x, line().curve(x), line().curve, line().nulls_m, []) == []
    with pytest.raises(ValueError, match="template"):
        fit_nulls(x, line().curve(x), np.ones_like, line().nulls_m, [0.5])
