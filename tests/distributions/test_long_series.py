"""Short of a draw or a fit, nothing may need the whole precision of a field in space and time."""

import tracemalloc

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_spde as spde
from pymc_spde.interpreter import evaluate
from pymc_spde.linalg import Pattern
from pymc_spde.posterior import statistics
from pymc_spde.posterior.checks import warn_of_serious_findings
from pymc_spde.precision import diffusion_logdet

MESH, TIMES = spde.Mesh.grid(range(7), range(7)), 20
SHAPE = (TIMES, MESH.n_nodes)
POINTS, YEAR = np.random.default_rng(0).uniform(1, 5, (TIMES, 2)), np.arange(TIMES)


def matern(over):
    return lambda sigma: spde.Matern("u", MESH, 4, sigma, over=over, zero_integral=True)


FIELDS = {
    "AR1": matern(spde.AR1(TIMES, 0.7)),
    "RandomWalk": matern(spde.RandomWalk(TIMES)),
    "IID": matern(spde.IID(TIMES)),
    "Diffusion": lambda sigma: spde.Diffusion("u", MESH, 4, sigma, times=TIMES, time_range=20),
}


@pytest.fixture
def entries(monkeypatch):
    """The size of every pattern made, on the paths of a large mesh."""
    monkeypatch.setattr(diffusion_logdet, "_FEW_NODES", 0)
    monkeypatch.setattr(diffusion_logdet, "_SIDE_BY_SIDE", 0)
    seen, new = [], Pattern.__new__

    def watched(cls, indptr, indices, shape):
        seen.append(len(indices))
        return new(cls, indptr, indices, shape)

    monkeypatch.setattr(Pattern, "__new__", watched)
    return seen


def made_up_result(draws):
    rng, dims = np.random.default_rng(0), ("chain", "draw", "time", "node")
    variables = {
        "u": (dims, rng.normal(size=(1, draws, *SHAPE))),
        "sigma": (dims[:2], rng.uniform(1, 2, (1, draws))),
    }
    posterior = xr.Dataset(variables, attrs={"inference_method": "laplace"})
    return xr.DataTree.from_dict({"posterior": posterior})


@pytest.mark.parametrize("kind", FIELDS)
def test_a_model_its_start_its_density_and_its_checks_build_only_spatial_matrices(kind, entries):
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma")
        u = FIELDS[kind](sigma)
        pm.Normal("y", spde.project(MESH, u, POINTS, time=YEAR), observed=np.zeros(TIMES))
        assert not model.initial_point()["u_whitened__"].any()
        assert np.isfinite(evaluate(pm.logp(u, np.zeros(SHAPE)), {sigma: np.array(1.0)}))
        warn_of_serious_findings(made_up_result(10), model)
        spde.summarize(made_up_result(10), u)
    # The whole precision has over ten entries in a row.
    assert max(entries) < 3 * np.prod(SHAPE)
    if kind == "Diffusion":
        evaluate(u, {sigma: np.array(1.0)})
        assert max(entries) > 10 * np.prod(SHAPE)


def test_summaries_and_checks_make_no_copy_of_the_draws(monkeypatch):
    monkeypatch.setattr(statistics, "_BLOCK_SIZE", 5000)
    result = made_up_result(1000)
    draws = result.posterior["u"]
    with pm.Model():
        u = FIELDS["AR1"](pm.HalfNormal("sigma"))
        at_points = spde.project(MESH, u, POINTS, time=YEAR)
        for call in (
            lambda result: spde.summarize(result, u),
            lambda result: spde.evaluate(result, at_points),
            lambda result: spde.predict(MESH, result.posterior["u"]),
            spde.check,
        ):
            call(made_up_result(2))  # imports and compilation take memory too
            tracemalloc.start()
            try:
                call(result)
                assert tracemalloc.get_traced_memory()[1] < draws.nbytes / 2
            finally:
                tracemalloc.stop()
