"""Where a coarse mesh becomes a serious finding, and the dense figures behind that limit."""

import warnings

import numpy as np
import pymc as pm
import pytest
from oracles import dense_matern, matern_correlation
from scipy.spatial.distance import cdist

import pymc_spde as spde
from pymc_spde.posterior.checks import FitWarning
from pymc_spde.posterior.footprint import footprint


@pytest.fixture(scope="module")
def layout():
    """A mesh, points far from its boundary, and the edge at those points."""
    rng = np.random.default_rng(0)
    xy = rng.uniform(-2, 2, (400, 2))
    mesh = spde.Mesh.from_points(rng.uniform(-9, 9, (300, 2)), max_edge=1.15, offset=1)
    return mesh, xy, footprint(model_of(mesh, xy, 5.0), mesh).edge


def model_of(mesh, xy, range_):
    with pm.Model() as model:
        u = spde.Matern("u", mesh, range_, 1.0)
        pm.Normal("y", spde.project(mesh, u, xy), observed=np.sin(xy[:, 0]))
    return model


@pytest.mark.parametrize(
    ("edges", "lowest", "highest", "error"),
    [
        (1, 0.61, 1.66, 0.52),
        (1.5, 0.75, 1.58, 0.35),
        (2, 0.82, 1.45, 0.25),
        (3, 0.90, 1.28, 0.14),
        (5, 0.95, 1.14, 0.06),
    ],
)
def test_the_manual_gives_the_distance_from_the_matern_field(layout, edges, lowest, highest, error):
    mesh, xy, edge = layout
    A = mesh.projector(xy).toarray()
    covariance = A @ np.linalg.solve(dense_matern(mesh, edges * edge, 1.0), A.T)
    variance = covariance.diagonal()
    correlation = covariance / np.sqrt(np.outer(variance, variance))
    errors = np.abs(correlation - matern_correlation(cdist(xy, xy), edges * edge, nu=1))
    found = variance.min(), variance.max(), errors.max()
    assert found == pytest.approx((lowest, highest, error), abs=0.02)


@pytest.mark.parametrize(
    ("edges", "is_serious"), [(1.1, True), (1.5, True), (1.9, True), (2.1, False), (4, False)]
)
def test_fit_warns_of_a_range_below_two_edges(layout, edges, is_serious):
    mesh, xy, edge = layout
    with model_of(mesh, xy, edges * edge), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        report = spde.check(spde.fit(50, random_seed=0, progressbar=False))
    assert {f.kind: f.serious for f in report.findings}["coarse_mesh"] is is_serious
    messages = [str(w.message) for w in caught if w.category is FitWarning]
    assert [f"only {edges:.1f} edges" in message for message in messages] == [True] * is_serious
