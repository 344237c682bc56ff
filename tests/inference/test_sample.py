import os
import signal
import sys

import numpy as np
import pymc as pm
import pytest
from oracles import assert_same_posterior, dense_matern, uneven_mesh
from pymc.exceptions import ImputationWarning, SamplingError
from rich.progress import Progress
from scipy import special, stats

import pymc_spde as spde
from pymc_spde._runtime import memory
from pymc_spde.inference.mcmc.chain import Chain
from pymc_spde.interpreter import NUMPY_MODE

QUIET = {"progressbar": False, "compute_convergence_checks": False, "chains": 2, "cores": 1}
SHORT = QUIET | {"draws": 20, "tune": 20}


@pytest.mark.slow
def test_spdetoy_matches_the_exact_posterior(spdetoy):
    model, exact = spdetoy
    posterior = spde.sample(
        2000, model=model, random_seed=1, var_names=list(exact), **QUIET
    ).posterior
    for name, (mean, sd) in exact.items():
        assert float(posterior[name].mean()) == pytest.approx(mean, abs=0.1 * sd)
        assert float(posterior[name].std()) == pytest.approx(sd, rel=0.15)


@pytest.mark.compiled
@pytest.mark.slow
def test_a_non_gaussian_model_agrees_with_a_long_run_of_nuts(small_counts):
    ours = spde.sample(3000, model=small_counts, random_seed=1, **QUIET)
    nuts = pm.sample(
        3000, model=small_counts, nuts_sampler="nutpie", target_accept=0.9, random_seed=2, **QUIET
    )
    assert_same_posterior(nuts, ours, ["rho", "sigma", "spread", "intercept", "z", "u"])


@pytest.mark.slow
def test_a_discrete_variable_under_pymcs_step_has_its_exact_posterior():
    mesh, rng = uneven_mesh(4), np.random.default_rng(0)
    xy = rng.random((12, 2))
    y, A, areas = (
        rng.normal(size=12),
        mesh.projector(xy).toarray(),
        1 / spde.fem.assemble(mesh).Q_f.diagonal(),
    )
    with pm.Model():
        is_long, sigma = pm.Bernoulli("is_long", 0.5), spde.PCSigma("sigma", 1, 0.2)
        u = spde.Matern("u", mesh, 0.4 + 0.1 * is_long, sigma, zero_integral=True)
        pm.Normal("y", spde.project(mesh, u, xy), 0.7, observed=y)
        idata = spde.sample(3000, random_seed=1, compile_kwargs={"mode": NUMPY_MODE}, **QUIET)

    sigmas, logp = np.linspace(0.005, 6, 600), []
    for range_ in (0.4, 0.5):
        S = np.linalg.inv(dense_matern(mesh, range_, 1.0))
        S = A @ (S - np.outer(S @ areas, S @ areas) / (areas @ S @ areas)) @ A.T
        logp.append(
            [stats.multivariate_normal.logpdf(y, cov=s**2 * S + 0.49 * np.eye(12)) for s in sigmas]
        )
    exact = special.softmax(logp + np.log(0.2) * sigmas)
    assert float(idata.posterior["is_long"].mean()) == pytest.approx(exact[1].sum(), abs=0.05)
    assert float(idata.posterior["sigma"].mean()) == pytest.approx(exact.sum(0) @ sigmas, rel=0.07)


@pytest.mark.slow
def test_many_hyperparameters_follow_the_gradient_and_keep_their_prior():
    mesh = spde.Mesh.interval(np.arange(6))
    with pm.Model():
        scales = pm.Gamma("scales", 4, 4, shape=12)
        spde.Matern("u", mesh, 3 * scales[:6], scales[6:])
        idata = spde.sample(1500, random_seed=1, **QUIET)
    draws = idata.posterior["scales"].values.reshape(-1, 12)
    np.testing.assert_allclose(draws.mean(axis=0), 1.0, atol=0.07)
    np.testing.assert_allclose(draws.std(axis=0), 0.5, atol=0.07)


def test_a_seed_fixes_the_draws_in_one_process_or_several(small_counts):
    def run(seed, **options):
        return spde.sample(model=small_counts, random_seed=seed, **SHORT | options).posterior["u"]

    alone = run(1)
    assert not np.allclose(alone[0], alone[1])
    assert not np.allclose(alone, run(2))
    np.testing.assert_array_equal(run(1, cores=2), alone)
    for method in ("fork", "spawn"):
        np.testing.assert_array_equal(run(1, cores=2, mp_ctx=method), alone)


def test_a_direct_run_gives_all_that_pm_sample_does(monkeypatch):
    with pm.Model(coords={"site": list("abcde")}) as model:
        u = spde.Matern("u", spde.Mesh.interval(range(5)), 2.0, spde.PCSigma("sigma", 1, 0.5))
        rate = pm.Deterministic("rate", pm.Data("effort", np.arange(1.0, 6)) * pm.math.exp(u))
        with pytest.warns(ImputationWarning):
            pm.Poisson("y", rate, observed=np.array([1, np.nan, 4, 2, np.nan]), dims="site")
    options = SHORT | {"model": model, "random_seed": 1, "chains": 3, "cores": 2}
    theirs = spde.sample(**options, discard_tuned_samples=True)
    monkeypatch.delattr(pm, "sample")
    ours = spde.sample(**options | {"cores": 2 if sys.platform == "linux" else 1})
    assert set(ours) == set(theirs)
    for group in theirs:
        assert ours[group].equals(theirs[group])
        assert ours[group].attrs.keys() == theirs[group].attrs.keys()
        assert all(v.dtype == ours[group][k].dtype for k, v in theirs[group].data_vars.items())
    assert ours.posterior.attrs["tuning_steps"] == SHORT["tune"]


def test_the_result_is_pymcs(small_counts, monkeypatch):
    shown, update = set(), Progress.update

    def spy(self, *args, **fields):
        shown.update(fields)
        update(self, *args, **fields)

    monkeypatch.setattr(Progress, "update", spy)
    idata = spde.sample(model=small_counts, random_seed=1, **SHORT | {"progressbar": True})
    assert {"hyper_acceptance", "latent_acceptance"} <= shown
    assert set(idata.posterior.data_vars) == {
        "rho",
        "sigma",
        "u",
        "spread",
        "z",
        "intercept",
        "rate",
    }
    assert idata.posterior["u"].dims == ("chain", "draw", "node")
    assert 0.3 < float(idata.sample_stats["hyper_acceptance"].mean()) < 1
    assert 0.3 < float(idata.sample_stats["latent_acceptance"].mean()) < 1
    np.testing.assert_array_equal(
        idata.observed_data["y"], small_counts.rvs_to_values[small_counts["y"]].data
    )


def test_thinning_keeps_every_nth_draw_and_var_names_leaves_the_field_out(small_counts):
    options = SHORT | {"model": small_counts, "random_seed": 1}
    full, thinned = (
        spde.sample(**options),
        spde.sample(**options | {"draws": 5}, thin=4, var_names=["rho"]),
    )
    assert list(thinned.posterior.data_vars) == ["rho"]
    np.testing.assert_array_equal(thinned.posterior["rho"], full.posterior["rho"][:, 3::4])


@pytest.mark.parametrize("cores", [1, 2])
def test_an_interrupt_returns_the_draws_so_far(small_counts, cores):
    def interrupt(trace, draw):
        if draw.draw_idx == 150:
            raise KeyboardInterrupt

    options = SHORT | {"draws": 10_000, "cores": cores, "compute_convergence_checks": True}
    idata = spde.sample(model=small_counts, random_seed=1, callback=interrupt, **options)
    assert 0 < idata.posterior.sizes["draw"] <= 131


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
@pytest.mark.parametrize("cores", [1, 2])
def test_a_direct_run_survives_an_interrupt_or_the_death_of_a_chain(
    small_counts, monkeypatch, cores
):
    options, owner = SHORT | {"model": small_counts, "random_seed": 1, "cores": cores}, os.getpid()
    whole, advance, calls = spde.sample(**options).posterior["u"], Chain.advance, []

    def troubled(chain, is_tuning):
        calls.append(is_tuning)
        if len(calls) == 30 and os.getpid() != owner:
            os.kill(os.getpid(), signal.SIGKILL)
        if len(calls) == last_call:
            raise KeyboardInterrupt
        return advance(chain, is_tuning)

    monkeypatch.setattr(Chain, "advance", troubled)
    last_call = None
    np.testing.assert_array_equal(spde.sample(**options).posterior["u"], whole)
    # The second chain has 14 draws by then, and two chains of 14 are more than one of 20.
    calls, last_call = [], 40 + 20 + 15
    np.testing.assert_array_equal(spde.sample(**options).posterior["u"], whole[:, :14])
    calls, last_call = [], 40 + 20 + 5
    np.testing.assert_array_equal(spde.sample(**options).posterior["u"], whole[:1])
    calls, last_call = [], 10
    with pytest.raises(ValueError, match="during tuning"):
        spde.sample(**options | {"cores": 1})


def test_the_step_works_in_pm_sample_and_notices_changed_data(small_counts):
    model = small_counts.copy()
    with model:
        step = spde.LatentGaussianStep()
        ours = spde.sample(random_seed=1, **SHORT)
        theirs = pm.sample(step=step, random_seed=1, **SHORT)
        np.testing.assert_allclose(theirs.posterior["u"], ours.posterior["u"], atol=1e-9)
        pm.set_data({"xy": np.full((60, 2), 0.5)})
        with pytest.raises(ValueError, match="data changed"):
            pm.sample(step=step, **SHORT)


def test_impossible_data_are_named():
    mesh = uneven_mesh(4)
    with pm.Model():
        u = spde.Matern("u", mesh, 0.5, 1.0)
        pm.Poisson("cases", pm.math.exp(u[:3]), observed=[1, -2, 3])
        for run in (spde.sample, spde.fit):
            with pytest.raises(SamplingError, match="cases is not finite"):
                run(progressbar=False)


def test_a_run_that_cannot_fit_in_memory_is_refused_before_it_starts(small_counts, monkeypatch):
    monkeypatch.setattr(memory, "total_memory", lambda: 10**9)
    for run in (spde.sample, spde.fit):
        with pytest.raises(MemoryError, match="var_names"):
            run(10**7, model=small_counts)


def test_odd_lengths_of_a_run_are_refused_or_honoured(small_counts):
    options = SHORT | {"model": small_counts}
    for name, value in [("tune", -1), ("chains", 0)]:
        with pytest.raises(ValueError, match=f"{name} must be at least"):
            spde.sample(**options | {name: value})
    statistics = spde.sample(**options | {"tune": 0, "chains": 1}).sample_stats
    assert statistics["log_density"].shape == (1, SHORT["draws"])
    assert "posterior" not in spde.sample(**options, var_names=[])
