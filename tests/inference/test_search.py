"""Both methods find the modes that a symmetry makes, whatever the model's size."""

import numpy as np
import pymc as pm
import pytest

import pymc_spde as spde

QUIET = {"random_seed": 1, "progressbar": False}


def even_years(years):
    """With even gaps alone the sign of the correlation is lost, and the start is a saddle."""
    rng, grid = np.random.default_rng(0), np.linspace(-0.3, 1.3, 7)
    mesh, xy, time = spde.Mesh.grid(grid, grid), rng.random((200, 2)), np.arange(200) % len(years)
    y = np.sin(4 * xy[:, 0]) + np.cos(3 * xy[:, 1] + time / 5) + rng.normal(0, 0.2, 200)
    with pm.Model() as model:
        over = spde.AR1(years, pm.Uniform("rho", -1, 1))
        u = spde.Matern("u", mesh, 1.0, spde.PCSigma("sigma", 2, 0.05), over=over)
        pm.Normal("y", spde.project(mesh, u, xy, time=time), 0.2, observed=y)
    return model


@pytest.mark.parametrize("years", [[2000, 2002, 2004, 2008], range(2000, 2020, 2)])
def test_half_of_the_posterior_has_each_sign(years, plan):
    model = even_years(list(years))
    with pytest.warns(UserWarning, match="more than one mode"):
        fitted = spde.fit(model=model, **QUIET)
    sampled = spde.sample(600, model=model, chains=1, compute_convergence_checks=False, **QUIET)
    assert np.mean(fitted.posterior["rho"] < 0) == pytest.approx(0.5, abs=0.05)
    assert np.mean(sampled.posterior["rho"] < 0) == pytest.approx(0.5, abs=0.15)
    assert f"newton_steps={plan['newton_steps']}" in fitted.posterior.attrs["plan"]


def test_with_no_budget_a_saddle_is_still_left():
    with pytest.warns(UserWarning, match="budget=0"):
        posterior = spde.fit(model=even_years([0, 2, 4, 8]), budget=0, **QUIET).posterior
    assert np.abs(posterior["rho"]).min() > 0.5
