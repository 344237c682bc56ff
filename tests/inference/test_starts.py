"""The starting point, against the one that PyMC compiles."""

import numpy as np
import pymc as pm
import pytest
from oracles import uneven_mesh
from pymc.initial_point import make_initial_point_fn

import pymc_spde as spde
from pymc_spde.inference.structure.starts import starting_point

MESH = uneven_mesh(4)


@pytest.mark.parametrize(
    "initvals",
    [None, {"sigma": 2.5, "u": np.sin(np.arange(MESH.n_nodes))}, {"sigma_log__": -1.0}],
    ids=["default", "values", "transformed"],
)
@pytest.mark.parametrize("reach", [None, 0.7, "prior"])
def test_the_point_is_pymcs(reach, initvals):
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma", pm.Data("scale", 3.0))
        spde.Matern("u", MESH, pm.LogNormal("range", 0.2, initval=reach), sigma)
        spde.Matern("v", MESH, 0.9, sigma, alpha=1.5, over=spde.IID(2))
        pm.Dirichlet("shares", [1.0, 2.0, 5.0])
        pm.Uniform("bounded", -sigma, 3 * sigma, initval=1.0)
        pm.Poisson("count", 4 * sigma, shape=2)
    expected = make_initial_point_fn(model=model, overrides=initvals)(0)
    found = starting_point(model, initvals)
    assert list(found) == list(expected)
    for name, value in expected.items():
        assert (found[name].dtype, found[name].shape) == (value.dtype, value.shape)
        np.testing.assert_allclose(found[name], value, atol=1e-10)
