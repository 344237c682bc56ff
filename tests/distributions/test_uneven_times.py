import datetime
import tracemalloc

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from field_oracles import assert_inference_sees, covariance_of_draws, logp_of, singular_logp
from oracles import central_difference, dense_matern

import pymc_spde as spde
from pymc_spde.interpreter import evaluate
from pymc_spde.precision.gaps import as_gaps

MESH = spde.Mesh.interval([0, 1, 1.5, 3])
IN_SPACE = np.linalg.inv(dense_matern(MESH, 2, 1.3))
YEARS = np.array([2003, 2004, 2007, 2009])
FRACTIONS = np.array([0.5, 0.6, 2, 4.25])


def field(over):
    return spde.Matern.dist(MESH, 2, 1.3, over=over)


@pytest.mark.parametrize(
    "process", [lambda t: spde.AR1(t, 0.7), lambda t: spde.AR1(t, -0.7), spde.RandomWalk]
)
def test_gaps_give_the_equally_spaced_field_with_times_left_out(process):
    kept = (4 * (YEARS - 2003)[:, None] + np.arange(4)).ravel()
    Q = spde.Matern.precision(MESH, 2, 1.3, over=process(7)).toarray()
    assert_inference_sees(field(process(YEARS)), np.linalg.inv(Q)[np.ix_(kept, kept)])


def test_fractional_gaps_match_the_closed_forms():
    t = FRACTIONS
    assert_inference_sees(field(spde.AR1(t, 0.6)), np.kron(0.6 ** abs(t - t[:, None]), IN_SPACE))
    walked = 1 + np.minimum(t, t[:, None]) - t[0]
    assert_inference_sees(field(spde.RandomWalk(t)), np.kron(walked, IN_SPACE))


@pytest.mark.parametrize(("times", "at"), [(YEARS, 0.0), (YEARS, -0.4), (FRACTIONS, 0.4)])
def test_gradient_in_rho(times, at):
    x, rho, lags = np.sin(np.arange(16)), pt.dscalar(), abs(times - times[:, None])
    gradient = pt.grad(pm.logp(field(spde.AR1(times, rho)), x.reshape(4, 4)), rho)
    expected = central_difference(lambda r: singular_logp(x, np.kron(r**lags, IN_SPACE)), at)
    np.testing.assert_allclose(evaluate(gradient, {rho: np.array(at)}), expected, 1e-6)


def test_a_time_without_data_is_forecast():
    y = np.array([2.0, -1.0, 0.5, 3.0])
    with pm.Model():
        u = spde.Matern("u", MESH, 2, 1.3, over=spde.AR1([0, 1, 3.5], 0.8))
        pm.Normal("y", spde.project(MESH, u, MESH.nodes, time=1), 1e-3, observed=y)
        future = spde.fit(4000, random_seed=1, progressbar=False).posterior["u"].values[0, :, 2]
    sd = np.sqrt((1 - 0.8**5) * np.diag(IN_SPACE))
    assert np.all(np.abs(future.mean(0) - 0.8**2.5 * y) < 0.07 * sd)
    np.testing.assert_allclose(future.std(0), sd, 0.05)


def test_a_count_may_still_be_named_n_and_may_be_one():
    assert field(spde.AR1(n=3, rho=0.5)).type.shape == field(spde.RandomWalk(n=3)).type.shape
    np.testing.assert_allclose(covariance_of_draws(field(spde.AR1([2020], 0.5))), IN_SPACE)


DAYS = pd.to_datetime(["2020-01-01", "2020-01-08", "2020-03-04"])


@pytest.mark.parametrize(
    ("times", "unit", "gaps"),
    [
        (DAYS, "day", [7, 56]),
        (DAYS, "D", [7, 56]),
        (pd.Series(DAYS, index=[5, 3, 1]), "week", [1, 8]),
        (DAYS.to_numpy().astype("datetime64[D]"), np.timedelta64(14, "D"), [0.5, 4]),
        (list(DAYS.date), datetime.timedelta(days=7), [1, 8]),
        (DAYS.tz_localize("Europe/Oslo"), "12h", [14, 112]),
        (DAYS - DAYS[0], "2 weeks", [0.5, 4]),
        (DAYS, "year", np.array([7, 56]) / 365.2425),
        (pd.to_datetime(["2019-12-15", "2020-02-15", "2020-03-15"]), "month", [2, 1]),
        (pd.date_range("2020-01-31", periods=3, freq="ME"), "month", [1, 1]),
        (pd.PeriodIndex(["2003", "2004", "2007"], freq="Y"), np.timedelta64(1, "Y"), [1, 3]),
        (np.array(["2003", "2005"], "datetime64[Y]"), "year", [2]),
        (range(0, 6, 2), None, [2, 2]),
    ],
)
def test_dates_are_measured_in_the_stated_unit(times, unit, gaps):
    np.testing.assert_allclose(as_gaps(times, unit), gaps)


def test_rounding_does_not_make_a_gap_fractional():
    assert field(spde.AR1(np.arange(5) + 0.1, -0.5)).type.shape == (5, 4)


@pytest.mark.parametrize(
    "prior", [lambda: pm.Beta("rho", 2, 2), lambda: pm.math.sigmoid(pm.Normal("logit"))]
)
def test_a_positive_prior_suits_fractional_gaps(prior):
    with pm.Model():
        assert field(spde.AR1(FRACTIONS, prior())).type.shape == (4, 4)


def test_a_negative_value_that_only_shows_later_has_no_density():
    rho = pt.dscalar()
    logp = pm.logp(field(spde.AR1(FRACTIONS, rho)), np.zeros((4, 4)))
    with pytest.raises(pm.logprob.utils.ParameterValueError, match="fractional"):
        logp.eval({rho: -0.5})
    assert np.isfinite(logp_of(field(spde.AR1(FRACTIONS, 0)), np.zeros((4, 4))))


CASES = [
    (lambda: spde.AR1(FRACTIONS, -0.5), "fractional gap, such as 0.1"),
    (lambda: spde.AR1(FRACTIONS, pm.Uniform("rho", -1, 1)), "rho can be negative"),
    (lambda: spde.AR1(FRACTIONS, pm.math.tanh(pm.Normal("z"))), "rho can be negative"),
    (lambda: spde.AR1(FRACTIONS, 2 * pm.Beta("b", 2, 2) - 1), "rho can be negative"),
    (lambda: spde.AR1([2003, 2003, 2004], 0.5), "repeats or falls at row 1.*numpy.unique"),
    (lambda: spde.RandomWalk([3, 2]), "must increase"),
    (lambda: spde.RandomWalk([1, np.nan]), "missing"),
    (lambda: spde.RandomWalk([]), "count or a vector"),
    (lambda: spde.RandomWalk(2.5), "whole number"),
    (lambda: spde.RandomWalk(), "needs times"),
    (lambda: spde.RandomWalk(DAYS), "say what one unit of time is"),
    (lambda: spde.RandomWalk(DAYS, unit="fortnight"), "length of time"),
    (lambda: spde.RandomWalk(DAYS, unit=7), "length of time"),
    (lambda: spde.RandomWalk(DAYS.insert(1, pd.NaT), unit="day"), "missing dates in row 1"),
    (lambda: spde.RandomWalk(YEARS, unit="year"), "unit is for dates"),
    (lambda: spde.RandomWalk(["2020-01-01", "2020-01-02"], unit="day"), "to_datetime"),
    (lambda: spde.RandomWalk(pm.Data("t", YEARS)), "must be fixed"),
]


@pytest.mark.parametrize(("call", "message"), CASES, ids=[message for _, message in CASES])
def test_bad_times_are_named(call, message):
    with pm.Model(), pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize(
    "frequency", ["MS", "ME", "2MS", "QS", "QE", "YS", "YE", "BMS", "W", "B", "ms"]
)
def test_a_series_takes_unit_steps_in_its_own_frequency(frequency):
    dates = pd.date_range("2021-01-01", periods=9, freq=frequency)
    for unit in (dates.freqstr, dates.freq):
        np.testing.assert_array_equal(as_gaps(dates[[0, 1, 2, 4, 8]], unit), [1, 1, 2, 4])


@pytest.mark.parametrize("unit", ["quarter", "3 months", "Q-DEC", pd.DateOffset(months=3)])
def test_quarters_have_many_names(unit):
    np.testing.assert_array_equal(as_gaps(pd.period_range("2020", periods=4, freq="Q"), unit), 1)


def test_a_change_of_the_clocks_changes_hours_but_not_days():
    days = pd.date_range("2024-03-30", periods=3, tz="Europe/Oslo")
    for times in (days, pd.Series(days), [datetime.datetime.fromisoformat(str(d)) for d in days]):
        np.testing.assert_array_equal(as_gaps(times, "day"), [1, 1])
        np.testing.assert_array_equal(as_gaps(times, "h"), [24, 23])
    universal = pd.date_range("2024-03-30", periods=3, tz="UTC")
    np.testing.assert_array_equal(as_gaps(universal.tz_convert("Europe/Oslo"), "day"), [1, 1])


@pytest.mark.parametrize(
    "field",
    [
        lambda mesh: spde.Matern.dist(mesh, 0.5, 1, over=spde.AR1(2020, 0.5)),
        lambda mesh: spde.Diffusion.dist(mesh, 0.5, 1, times=2020, time_range=30),
    ],
    ids=["AR1", "Diffusion"],
)
def test_a_year_given_as_a_count_is_named_and_takes_little_memory(field):
    mesh = spde.Mesh.grid(*[np.linspace(0, 1, 40)] * 2)
    tracemalloc.start()
    try:
        with pytest.warns(UserWarning, match=r"not as a year.*range\(2020\)"):
            field(mesh)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 3e8  # the whole precision would take ten times as much
