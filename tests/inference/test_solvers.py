"""The iterative solver, against the Cholesky solver's exact algebra."""

from dataclasses import replace
from functools import partial

import numpy as np
import pymc as pm
import pytest
import series
import xarray as xr
from plans import PLANS, forced

import pymc_spde as spde
from pymc_spde._runtime import memory, workers
from pymc_spde.inference import plan
from pymc_spde.inference.fit import errors, monte_carlo, recording
from pymc_spde.inference.fit.chains import Chains
from pymc_spde.inference.fit.misfit import Misfit
from pymc_spde.inference.hyper.search import Search, find_modes
from pymc_spde.inference.latent import hessian
from pymc_spde.inference.latent.conditional import Expansion
from pymc_spde.inference.latent.marginal import Marginal
from pymc_spde.inference.structure.parts import Parts
from pymc_spde.inference.structure.prior import Extent
from pymc_spde.inference.structure.roles import assign_roles
from pymc_spde.linalg import Pattern
from pymc_spde.linalg.iterative import lanczos

QUIET, TINY = {"random_seed": 1, "progressbar": False}, {"times": 7, "rows": 25, "edge": 0.4}
RING = np.roll(np.eye(25), 1, axis=0) + np.roll(np.eye(25), -1, axis=0)
pytestmark = pytest.mark.filterwarnings("ignore:.*(range|edge|budget=0)")


def loading_and_zero_sum(s):
    years = pm.ZeroSumNormal("years", pm.HalfNormal("spread"), shape=s.times)
    s.counts(pm.Normal("loading", 1, 0.2) * s.changing() + years[s.time], s.truth(0.7))


def areas(s):
    area, over = s.at_stations(), spde.AR1(s.times, pm.Uniform("rho"))
    u = spde.ICAR("u", RING, spde.PCSigma("sigma", 1, 0.05), over=over)
    v = spde.BYM2("v", RING, sigma=0.5, rho=pm.Beta("share", 2, 2), over=spde.IID(s.times))
    s.counts(s.levels() + (u + v)[s.time, area], s.truth(0.7))


def species(s):
    u = s.nodes("u", over=spde.AR1(s.times, 0.6), shape=(2, s.times, s.mesh.n_nodes))
    first, second = (spde.project(s.mesh, u[k], s.xy, time=s.time) for k in range(2))
    y = s.rng.poisson(2, len(s.time)) * s.rng.integers(2, size=len(s.time))
    pm.ZeroInflatedPoisson("y", pm.math.invlogit(first), pm.math.exp(second), observed=y)


def two_clocks(s):
    season = spde.project(s.mesh, s.nodes("v", over=spde.IID(2)), s.xy, time=s.time % 2)
    s.counts(s.changing(anisotropy=(pm.Uniform("ratio", 1, 3), 0.4)) + season, s.truth(0.7))


def changes_and_a_mean(s):
    u = s.nodes("u", over=spde.AR1(s.times, pm.Uniform("rho")))
    now, before = (spde.project(s.mesh, u, s.xy, time=t) for t in (s.time, (s.time - 1).clip(0)))
    s.noisy(pm.Flat("intercept") + now - 0.5 * before, s.truth(0.7), 0.5)
    pm.Normal("overall", u.mean(), 0.05, observed=0.2)


def rough_field(s):
    s.noisy(s.changing(alpha=1.5), s.truth(0.7), 0.5)


OTHERS = [loading_and_zero_sum, areas, species, two_clocks, changes_and_a_mean, rough_field]


def marginals(model):
    roles = assign_roles(model, model.initial_point(0), model.free_RVs)
    for name in "cholesky", "iterative":
        (part,) = Parts(roles, partial(plan.is_iterative, name)).models
        found = hessian.Hessian(part)
        assert found.solver.name == name
        yield Marginal(found)


QUICK = [series.survey, series.stations, series.diffusion, areas, changes_and_a_mean]
CASES = [
    pytest.param(make, id=make.__name__, marks=() if make in QUICK else pytest.mark.slow)
    for make in series.MODELS + OTHERS
]


@pytest.mark.parametrize("make", CASES)
def test_the_marginal_its_gradient_and_the_latents_are_those_of_the_factor(make, monkeypatch):
    monkeypatch.setattr(hessian, "WIDE", 200)
    direct, iterative = marginals(series.built(make, **TINY))
    theta, rng = direct.model.start + 0.3, np.random.default_rng(0)
    exact, found = direct(theta, Expansion(direct.model.start_x), 1e-4, True), []
    # Noise in the sites leaves a bias that falls as 1/probes, and is largest under heavy tails.
    probes = 1024 if make is series.varying_slope else 256
    for _ in range(16):
        with iterative.hessian.solver.simulating(probes, rng):
            found.append(iterative(theta, exact.expansion, 1e-2, True))
    rows = [np.append(each.value - exact.value, each.gradient - exact.gradient) for each in found]
    error = np.std(rows, axis=0, ddof=1) / 4
    assert error.max() < 0.15
    np.testing.assert_array_less(np.abs(np.mean(rows, axis=0)), 4 * error + 0.02)

    sds = direct.hessian.solver.variances(exact.approx.gaussian) ** 0.5
    assert np.abs((found[0].expansion.x - exact.expansion.x) / sds).max() < 0.1
    colors = found[0].approx.gaussian.color(np.eye(len(sds)))
    np.testing.assert_allclose(np.linalg.norm(colors, axis=0), sds, rtol=0.02)
    assert iterative.hessian.tally.unconverged == 0


@pytest.mark.slow
@pytest.mark.filterwarnings("error:The (iterative|normal approx|budget ended)")
@pytest.mark.parametrize("make", [series.alternating_halves, series.precise])
def test_a_whole_fit_is_that_of_the_factor(make, plan):
    model = series.built(make, times=8, rows=80, edge=0.25)
    found, exact = (
        spde.fit(2000, model=model, solver=name, **QUIET).posterior
        for name in ("iterative", "cholesky")
    )
    np.testing.assert_array_less(series.disagreement(found, exact), [0.25, 0.12])
    gap = found.attrs["log_marginal_likelihood"] - exact.attrs["log_marginal_likelihood"]
    assert abs(gap) < 4 * found.attrs["log_marginal_likelihood_se"] + 0.05
    assert 0 < found.attrs["monte_carlo_error"] < 0.15
    assert exact.attrs["monte_carlo_error"] == exact.attrs["log_marginal_likelihood_se"] == 0


def simple(s, sigma=None, counts=None):
    sigma = sigma or spde.PCSigma("sigma", 2, 0.05)
    u = spde.Matern("u", s.mesh, 1.0, sigma, over=spde.AR1(s.times, 0.7))
    eta = s.levels() + spde.project(s.mesh, u, s.xy, time=s.time)
    y = s.rng.poisson(np.exp(1.5 + s.truth(0.7)))
    (counts or partial(pm.Poisson, "y"))(pm.math.exp(eta), observed=y)


def fitted(make=simple, draws=40, **options):
    return spde.fit(draws, model=series.built(make, **TINY), **QUIET | options).posterior


@pytest.mark.slow
def test_a_year_with_no_catch_has_the_wall_of_the_factor():
    def counts(mean, observed):
        pm.Poisson("y", mean, observed=observed * (np.arange(len(observed)) >= TINY["rows"]))

    make = partial(simple, sigma=1.0, counts=counts)
    found, exact = (fitted(make, 600, solver=name) for name in ("iterative", "cholesky"))
    assert found.attrs["exact_moves"] == 1
    ours, theirs = (posterior["level"].values[0, :, 0] for posterior in (found, exact))
    # The exact draws' 97.5% point is where the wall is.
    assert np.mean(ours > np.quantile(theirs, 0.975)) == pytest.approx(0.025, abs=0.02)
    assert ours.mean() == pytest.approx(theirs.mean(), abs=0.25 * theirs.std())
    assert ours.max() < theirs.max() + 1


@pytest.mark.parametrize(("make", "probes"), [(simple, 32), (series.varying_slope, 128)])
def test_outliers_call_for_more_probes(make, probes):
    direct, iterative = marginals(series.built(make, times=4, rows=120, edge=0.13))
    given = direct.model.start, direct.model.start_x, np.random.default_rng(0)
    modes = find_modes(direct, *given, is_thorough=False).modes
    assert monte_carlo.probes_needed(Search(iterative, modes)) == probes


def test_chains_side_by_side_draw_the_exact_posterior():
    """The Gaussian is made too wide and off centre, so that its own draws would fail."""
    pair, rng = marginals(series.built(simple, **TINY)), np.random.default_rng(0)
    moments = []
    for marginal in pair:
        theta = marginal.model.start
        found = marginal(theta, Expansion(marginal.model.start_x), 1e-2)
        wide = replace(found.expansion, weights=0.8 * found.expansion.weights)
        conditional = marginal.at(theta)
        gaussian = conditional.spread_around(wide)
        gaussian = gaussian.centred(gaussian.mean + gaussian.color(np.full(len(wide.x), 0.1)))
        chains = Chains(conditional, gaussian, Misfit(), rng)
        z = chains.draws(50, 1600)[0].astype(float)
        moments.append([conditional.logp(gaussian.mean + x) for x in gaussian.color(z)])
    own = gaussian.mean + gaussian.color(rng.standard_normal(z.shape))
    one, many = np.mean(moments, axis=1)
    assert chains.width == 32
    assert many == pytest.approx(one, abs=0.2 * np.std(moments[0]))
    assert np.mean([conditional.logp(x) for x in own]) < one - 0.4 * np.std(moments[0])


def test_a_force_that_is_not_finite_spoils_its_own_row_alone():
    _, marginal = marginals(series.built(simple, **TINY))
    gaussian = marginal(marginal.model.start, Expansion(marginal.model.start_x), 1).approx.gaussian
    forces = np.random.default_rng(0).normal(size=(3, len(gaussian.mean)))
    alone, forces[1, 5] = gaussian.pull_back(forces[2]), -np.inf
    found = gaussian.pull_back(forces)
    assert np.isnan(found[1]).all()
    np.testing.assert_allclose(found[2], alone, atol=0.01)


@pytest.mark.slow
def test_checks_and_draws_in_small_groups_give_the_same_posterior(monkeypatch):
    exact = fitted(draws=2000, solver="cholesky")
    monkeypatch.setattr(memory, "_GROUP_VALUES", 1)
    monkeypatch.setattr(errors, "_ROUND_VALUES", 1)
    monkeypatch.setattr(recording, "_SLOPE_VALUES", 1)
    monkeypatch.setattr(workers, "_LONG_SECONDS", 0.0)
    found = fitted(draws=2000, solver="iterative")
    np.testing.assert_array_less(series.disagreement(found, exact), [0.25, 0.12])
    assert max(found.attrs["laplace_bias"], found.attrs["latent_bias"]) < 0.15


def test_one_seed_gives_one_result_on_any_number_of_cores_and_no_large_pattern(monkeypatch):
    sizes, new = [], Pattern.__new__

    def counted(cls, indptr, indices, shape):
        sizes.append(len(indices))
        return new(cls, indptr, indices, shape)

    monkeypatch.setattr(Pattern, "__new__", counted)
    with forced(**PLANS["small"]):
        alone = fitted(solver="iterative", cores=1)
    with forced(**PLANS["small"] | {"processes": 2}):
        shared = fitted(solver="iterative", cores=2)
    for name in alone.data_vars:
        xr.testing.assert_equal(alone[name], shared[name])
    in_space = spde.Matern.precision(series.Study(**TINY).mesh, 1.0, 1.0).nnz
    assert max(sizes) < TINY["times"] * in_space


def test_iterations_that_are_cut_short_give_a_warning(monkeypatch):
    monkeypatch.setattr(lanczos, "MAX_ITERATIONS", 3)
    with pytest.warns(UserWarning, match="did not converge"):
        found = fitted(partial(simple, sigma=1.0), solver="iterative")
    assert found.attrs["unconverged_solves"] > 0


def test_a_large_monte_carlo_error_gives_a_warning(monkeypatch):
    replicate = monte_carlo._replicate
    monkeypatch.setattr(monte_carlo, "_replicate", lambda *given: 30 * replicate(*given))
    with pytest.warns(UserWarning, match="simulations leave the hyperparameters uncertain"):
        fitted(solver="iterative", budget=0, cores=1)


def totals(s):
    def counts(mean, observed):
        pm.Poisson(
            "y", mean.reshape((-1, 25)).sum(axis=1), observed=observed.reshape(-1, 25).sum(1)
        )

    simple(s, counts=counts)


@pytest.mark.parametrize(
    ("make", "solver", "message"),
    [
        (simple, "cg", "solver must be one of"),
        (lambda s: s.counts(s.spatial(), s.truth(1)), "iterative", "a field with several times"),
        (totals, "iterative", "Use solver='cholesky'"),
    ],
)
def test_what_it_cannot_take_is_named(make, solver, message):
    with pytest.raises(ValueError, match=message):
        fitted(make, solver=solver)


def test_size_chooses_the_solver_unless_the_likelihood_forbids():
    assert not plan.is_iterative("auto", Extent(times=5, width=500), is_coupled=False)
    assert plan.is_iterative("auto", Extent(times=20, width=700), is_coupled=False)
    assert plan.is_iterative("auto", Extent(times=365, width=181), is_coupled=False)
    assert not plan.is_iterative("auto", Extent(times=20, width=700), is_coupled=True)


def test_a_factor_or_draws_that_cannot_fit_are_refused_with_what_would(monkeypatch):
    model = series.built(simple, times=200, rows=2, edge=0.05)
    for module in memory, plan:
        monkeypatch.setattr(module, "total_memory", lambda: 2e9)
    for call in spde.sample, partial(spde.fit, solver="cholesky"):
        with pytest.raises(MemoryError, match="iterative solver needs no such factor"):
            call(10, model=model, **QUIET)
    with pytest.raises(MemoryError, match=r"At most [\d,]+ draws would fit"):
        spde.fit(5000, model=model, **QUIET)
