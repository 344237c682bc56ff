import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import shapely
from oracles import uneven_mesh
from scipy import sparse

import pymc_spde as spde
from pymc_spde.interpreter import evaluate

MESH, XY = uneven_mesh(4), np.full((3, 2), 0.5)
LOOKALIKE = spde.Mesh.grid(np.linspace(0, 1, 4), np.linspace(0, 1, 5))
CIRCLE = spde.Mesh.interval(np.arange(9), periodic=True)


def matern(mesh=MESH, range=0.5, sigma=1.0, **options):
    return spde.Matern.dist(mesh, range, sigma, **options)


def barrier(barrier, **options):
    return spde.Barrier.dist(MESH, 0.5, 1.0, barrier=barrier, **options)


def gmrf(rows, **options):
    return spde.GMRF.dist(sparse.csr_array(np.array(rows, dtype=float)), **options)


CASES = [
    (lambda: matern(XY), "must be a Mesh"),
    (lambda: matern(range=-1), "range is positive.*range=-1"),
    (lambda: matern(sigma=np.nan), "sigma must be a number, and finite"),
    (lambda: matern(sigma=np.where(np.arange(20) == 7, 0, 1)), r"sigma is positive.*\[7\]"),
    (lambda: matern(range="0.5"), "range must be a number"),
    (lambda: matern(range=np.ones(3)), r"shape \(20,\)"),
    (lambda: matern(alpha=0.5), r"alpha = nu \+ 1"),
    (lambda: matern(mass="diagonal"), "lumped"),
    (lambda: matern(anisotropy=2.0), r"\(ratio, angle\)"),
    (lambda: matern(anisotropy=(0, 1)), "ratio is positive"),
    (lambda: matern(CIRCLE, anisotropy=(2, 1)), "flat mesh, or in a volume"),
    (lambda: matern(CIRCLE, boundary="robin"), "no boundary"),
    (lambda: matern(noise=sparse.eye_array(20), alpha=3), "even alpha"),
    (lambda: matern(noise=matern(LOOKALIKE)), "another mesh"),
    (lambda: matern(over=5), r"spde\.AR1"),
    (lambda: matern(over=spde.AR1(5, 1.0)), "-1 < rho < 1"),
    (lambda: spde.IID(0), "at least 1"),
    (lambda: spde.IID(2.5), "whole number"),
    (lambda: matern(shape=7), "one value per node"),
    (lambda: matern(barrier=shapely.box(0, 0, 1, 1)), r"spde\.Barrier"),
    (lambda: matern(smoothness=2), "Unknown argument 'smoothness'.*alpha"),
    (lambda: pm.logp(matern(), np.ones(7)), "one value per node"),
    (lambda: spde.Matern.precision(MESH, pt.dscalar(), 1), "plain numbers"),
    (lambda: spde.Matern.precision(MESH, 1, 1, alpha=1.5), "no sparse precision"),
    (lambda: barrier([3, 4]), "np.isin"),
    (lambda: barrier(shapely.box(5, 5, 6, 6)), "no effect"),
    (lambda: barrier(shapely.box(-1, -1, 2, 2)), "land, not the sea"),
    (lambda: barrier(shapely.box(0, 0, 0.5, 1), fraction=0), "fraction is positive"),
    (lambda: gmrf([[2, 0, 0], [0, 2, 1], [0, 0, 2]]), r"not symmetric, first in rows \[1, 2\]"),
    (lambda: spde.GMRF.dist(sparse.eye_array(2) * (1 + 1j)), "real numbers, not complex"),
    (lambda: gmrf([[1, 2], [2, 1]]), "not positive definite"),
    (lambda: spde.GMRF.dist(spde.fem.assemble(MESH).D), "intrinsic"),
    (lambda: gmrf([[1, 0], [0, np.nan]]), r"not finite, first in rows \[1\]"),
    (lambda: gmrf([[1, 0, 0], [0, 1, 0]]), "square"),
    (lambda: gmrf([[1, 0], [0, 1]], mu=[0, np.nan]), "mu has missing.*row 1"),
    (lambda: spde.GMRF.dist((sparse.eye_array(3).tocsr(), np.ones(4))), "stores 3 entries"),
    (lambda: spde.GMRF.dist(pt.dmatrix()), r"\(pattern, values\)"),
    (lambda: spde.PCRange.dist(0.3, 50), "prob must be strictly between 0 and 1"),
    (lambda: spde.PCSigma.dist(-1, 0.5), "upper must be"),
    (lambda: spde.project(LOOKALIKE, 1 + matern(), XY), "another mesh"),
    (lambda: spde.project(MESH, np.ones(7), XY), "another mesh"),
    (lambda: spde.project(MESH, matern(), XY + 3), "3 .*outside"),
    (lambda: spde.project(MESH, matern(), pm.Uniform.dist(shape=(3, 2))), "must be data"),
    (lambda: spde.project(MESH, matern(), XY, time=0), "over="),
    (lambda: spde.project(MESH, matern(over=spde.IID(3)), XY, time=[1, 2, 3]), r"rows \[2\]"),
    (lambda: spde.project(MESH, matern(over=spde.IID(3)), XY, time=[0, -1, 0.5]), r"\[1, 2\]"),
    (lambda: spde.project(MESH, matern(over=spde.IID(3)), XY, time=[0, 1]), "one time index"),
]


@pytest.mark.parametrize(("call", "message"), CASES, ids=[message for _, message in CASES])
def test_bad_input_is_refused_at_once_with_its_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_new_points_outside_the_mesh_are_an_error():
    with pm.Model():
        values = spde.project(MESH, np.ones(20), pm.Data("xy", XY))
        pm.set_data({"xy": XY + 3})
    with pytest.raises(ValueError, match="outside"):
        evaluate(values)


def test_a_draw_with_an_invalid_parameter_is_an_error():
    with pytest.raises(ValueError, match="out of range"):
        pm.draw(matern(sigma=pm.Normal.dist(-5, 0.1)), random_seed=1, mode="FAST_COMPILE")


def test_a_speck_apart_from_the_mesh_is_warned_of_and_a_cutoff_removes_it(recwarn):
    sea = shapely.box(0, 0, 1, 1) | shapely.box(2, 0, 2.0001, 0.0001) | shapely.box(3, 0, 3.1, 0.1)
    matern(spde.Mesh.from_polygon(sea, max_edge=0.5, cutoff=0.01))
    assert not recwarn
    with pytest.warns(UserWarning, match=r"tiny separate parts \(1 of.*cutoff"):
        matern(spde.Mesh.from_polygon(sea, max_edge=0.5))
