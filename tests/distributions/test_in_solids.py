"""Fields in volumes and on curved surfaces, beside closed forms and flat meshes."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from field_oracles import covariance_of_draws, logp_of
from oracles import dense_matern, normal_logp
from scipy import sparse, stats
from volumes import covariance_errors

import pymc_spde as spde
from pymc_spde import Matern, Mesh

QUIET = {"random_seed": 1, "progressbar": False}
AXES = np.linspace(0, 1, 4) ** 1.3, np.linspace(0, 1, 5), np.linspace(0, 0.1, 4)
SLAB = Mesh.grid(*AXES, stretch=8)
pytestmark = pytest.mark.filterwarnings("ignore:The range")


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def test_one_tetrahedron_has_the_textbook_matrices():
    fem = spde.fem.assemble(Mesh(np.vstack([np.zeros(3), np.eye(3)]), [[0, 1, 2, 3]]))
    gradients = np.vstack([-np.ones(3), np.eye(3)])
    np.testing.assert_allclose(fem.J.toarray(), (1 + np.eye(4)) / 120)
    np.testing.assert_allclose(fem.D.toarray(), gradients @ gradients.T / 6, atol=1e-15)


def test_the_solve_converges_at_the_second_order_in_a_cube():
    def exact(xyz):
        return np.cos(np.pi * xyz).prod(axis=1)

    errors = []
    for count in (17, 33):
        mesh = Mesh.grid(*[np.linspace(0, 1, count)] * 3)
        error = spde.fem.solve(mesh, 1, lambda x: (1 + 3 * np.pi**2) * exact(x)) - exact(mesh.nodes)
        errors.append(np.sqrt(error @ spde.fem.assemble(mesh).J @ error))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


def test_the_covariance_approaches_the_exponential():
    variances, errors = zip(*(covariance_errors(n, "consistent") for n in (2, 5, 10)), strict=True)
    # The first two are the errors for which `check`'s limits stand.
    assert np.all(np.array(errors) < [0.25, 0.07, 0.02])
    lost = 1 - np.mean(variances, axis=1)
    np.testing.assert_allclose(lost / lost[1], [5 / 2, 1, 5 / 10], rtol=0.2)


@pytest.mark.parametrize("options", [{}, {"boundary": "robin"}, {"alpha": 3, "mass": "lumped"}])
def test_stretch_and_anisotropy_are_changes_of_the_heights(options):
    plain = Mesh.grid(*AXES[:2], AXES[2] * 8 / 2.5)
    found = Matern.precision(SLAB, 0.9, 1.3, anisotropy=2.5, **options).toarray()
    expected = Matern.precision(plain, 0.9, 1.3, **options).toarray()
    np.testing.assert_allclose(found, expected, atol=1e-11 * expected.max())
    if "boundary" not in options:
        np.testing.assert_allclose(
            found, dense_matern(plain, 0.9, 1.3, **options), atol=1e-9 * found.max()
        )


def test_the_other_options_work_in_a_volume():
    x, ranges = np.sin(np.arange(2 * SLAB.n_nodes) ** 2.0), np.full(SLAB.n_nodes, 0.9)
    expected = np.kron(np.linalg.inv([[1, 0.5], [0.5, 1]]), dense_matern(SLAB, 0.9, 1))
    found = logp_of(Matern.dist(SLAB, ranges, 1, over=spde.AR1(2, 0.5)), x.reshape(2, -1))
    assert found == pytest.approx(normal_logp(x, expected))
    variances = covariance_of_draws(Matern.dist(SLAB, 0.9, 1, boundary="dirichlet")).diagonal()
    assert np.count_nonzero(variances) == 2 * 3 * 2
    with pytest.warns(UserWarning, match="three dimensions. Pass d=3"):
        Matern.dist(SLAB, spde.PCRange.dist(1, 0.5), 1)


def folded(flat, gap):
    """Fold a sheet back over itself, with a strip as wide as the gap for the bend."""
    x, y = flat.nodes.T
    return Mesh.surface(np.c_[np.abs(x) - gap / 2, y, gap * (x > 0)], flat.triangles)


def test_a_folded_sheet_is_the_flat_one_and_its_leaves_stay_apart():
    half = 0.005 + np.linspace(0, 1, 11)
    flat = Mesh.grid(np.r_[-half[::-1], half], np.linspace(0, 0.5, 6))
    sheet = folded(flat, 0.01)
    for options in ({}, {"boundary": "robin"}, {"boundary": "dirichlet"}):
        found, expected = (Matern.precision(m, 0.4, 1, **options) for m in (sheet, flat))
        assert abs(found - expected).max() < 1e-10 * expected.max()
    A = sheet.projector([[0.8, 0.25, 0.003], [0.8, 0.25, 0.007]]).toarray()
    covariance = A @ sparse.linalg.spsolve(Matern.precision(sheet, 0.4, 1), A.T)
    assert covariance[0, 1] < 1e-3 * covariance[0, 0]


def test_a_sphere_as_a_surface_has_the_globes_precision():
    globe = Mesh.sphere(radius=3, max_edge=1)
    ball = Mesh.surface(globe.nodes + np.array([5, -2, 1]), globe.triangles)
    found, expected = (Matern.precision(mesh, 6, 1) for mesh in (ball, globe))
    assert abs(found - expected).max() < 1e-10 * expected.max()


def test_a_volume_is_fitted_predicted_checked_and_drawn():
    rng = np.random.default_rng(0)
    xyz = rng.random((300, 3)) * [1, 1, 0.1]
    A, ratios = SLAB.projector(xyz).toarray(), np.linspace(0.1, 3, 150)
    covariances = [
        A @ np.linalg.solve(dense_matern(Mesh.grid(*AXES[:2], AXES[2] * 8 / r), 0.8, 1), A.T)
        for r in ratios
    ]
    y = rng.multivariate_normal(np.zeros(300), covariances[40] + 0.04 * np.eye(300))
    roots = (np.linalg.cholesky(c + 0.04 * np.eye(300)) for c in covariances)
    logs = [
        stats.multivariate_normal.logpdf(y, cov=stats.Covariance.from_cholesky(r)) for r in roots
    ]
    mean = np.average(ratios, weights=np.exp(logs - np.max(logs)))
    with pm.Model():
        u = Matern("u", SLAB, 0.8, 1, anisotropy=pm.Uniform("ratio", 0.1, 3))
        pm.Normal("y", spde.project(SLAB, u, xyz), 0.2, observed=y)
        draws = (idata := spde.fit(**QUIET)).posterior
        assert draws["ratio"].mean() == pytest.approx(mean, abs=0.1 * float(draws["ratio"].std()))
        assert {"coarse_mesh", "near_boundary"} <= {f.kind for f in spde.check(idata).findings}
        assert (spde.loo(idata).mean - y).std() < 0.3
        spde.plot.variogram(spde.variogram(xyz, y, stretch=8), idata)

    block, nodal = spde.predict(SLAB, draws["u"], grid=0.2), draws["u"].mean(("chain", "draw"))
    assert dict(block.sizes) == {"z": 4, "y": 5, "x": 5}
    at = SLAB.projector([[0.3, 0.9, 0.0625]]) @ nodal.values
    assert block["mean"][2, 0, 1] == pytest.approx(at.item())
    heights = spde.plot.field(SLAB, SLAB.nodes @ [1, 10, 100], slices={"z": 0.05, "x": 1})
    corners = [ax.images[0].get_array()[[0, -1], [-1, 0]] for ax in heights]
    np.testing.assert_allclose(corners, [[6, 15], [11, 11]], atol=0.06)
    assert len(spde.plot.field(SLAB, block)) == len(spde.plot.exceedance(SLAB, draws["u"], 0)) == 4
    assert spde.plot.mesh(SLAB, xyz).name == spde.plot.field(SLAB, y, points=xyz).name == "3d"


def test_check_measures_the_mesh_as_the_vertical_range_does():
    mesh = Mesh.grid(*[np.linspace(0, 1, 6)] * 3)
    for ratio, is_coarse in [(1, False), (0.1, True)]:
        with pm.Model():
            u = Matern("u", mesh, 2, 1, anisotropy=ratio)
            pm.Normal("y", spde.project(mesh, u, [[0.5] * 3]), 1, observed=[0])
            with warnings.catch_warnings(action="ignore"):
                findings = spde.check(spde.fit(10, **QUIET)).findings
        assert any(finding.serious for finding in findings) == is_coarse


def test_a_surface_is_fitted_as_its_flat_sheet_is():
    half, rng = 0.005 + np.linspace(0, 1, 11), np.random.default_rng(0)
    flat = Mesh.grid(np.r_[-half[::-1], half], np.linspace(0, 1, 11))
    sheet, xy = folded(flat, 0.01), rng.uniform([-0.9, 0.1], [0.9, 0.9], (200, 2))
    counts, found = rng.poisson(np.exp(1 + np.sin(4 * xy).sum(axis=1))), []
    for mesh in (flat, sheet):
        with pm.Model():
            u = Matern("u", mesh, spde.PCRange("range", 0.3, 0.1), 1)
            eta = spde.project(mesh, u, flat.projector(xy) @ mesh.nodes)
            pm.Poisson("y", pm.math.exp(1 + eta), observed=counts)
            idata = spde.fit(200, **QUIET)
            kinds = [finding.kind for finding in spde.check(idata).findings]
            found.append(
                (idata.posterior.attrs["log_marginal_likelihood"], "near_boundary" in kinds)
            )
    assert found[0] == pytest.approx(found[1], abs=1e-4)
    faces = spde.plot.field(sheet, idata.posterior["u"]).collections[0]
    assert len(np.unique(faces.get_facecolor(), axis=0)) > 50
    assert spde.plot.mesh(sheet).name == spde.plot.hat(sheet, 3).name == "3d"


def test_a_variogram_in_a_volume_counts_stretched_heights():
    points = [[0, 0, 0], [0, 0, 0.1], [4, 0, 0]]
    found = spde.variogram(points, [0, 1, 3], bins=[0, 3.5, 4.5, 6], stretch=30)
    np.testing.assert_allclose(
        [found["distance"], found["semivariance"]], [[3, 4, 5], [0.5, 4.5, 2]]
    )
