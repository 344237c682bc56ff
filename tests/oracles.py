"""Dense and closed-form computations that share no code with the package."""

import numpy as np
import pymc as pm
from pytensor.compile import Mode
from scipy import special

import pymc_spde as spde


def matern_correlation(distance, range_, nu):
    scaled = np.maximum(np.sqrt(8 * nu) * distance / range_, 1e-12)
    return 2 ** (1 - nu) / special.gamma(nu) * scaled**nu * special.kv(nu, scaled)


def dense_fem(mesh):
    matrices = spde.fem.assemble(mesh)
    return matrices.J.toarray(), matrices.D.toarray(), 1 / matrices.Q_f.diagonal()


def dense_matern(mesh, range_, sigma, alpha=2, mass="consistent"):
    J, D, areas = dense_fem(mesh)
    d = mesh.triangles.shape[1] - 1
    nu = alpha - d / 2
    kappa = np.sqrt(8 * nu) / range_
    K = kappa**2 * (J if mass == "consistent" else np.diag(areas)) + D
    tau2 = special.gamma(nu) / special.gamma(alpha) / (4 * np.pi) ** (d / 2) / kappa ** (2 * nu)
    return tau2 / sigma**2 * K @ np.linalg.matrix_power(K / areas[:, None], alpha - 1)


def normal_logp(x, Q):
    return 0.5 * (np.linalg.slogdet(Q)[1] - x @ Q @ x - len(x) * np.log(2 * np.pi))


def central_difference(function, x, step=1e-5):
    x = np.asarray(x, dtype=float)
    steps = step * np.eye(x.size).reshape(-1, *x.shape)
    return np.reshape([(function(x + h) - function(x - h)) / (2 * step) for h in steps], x.shape)


def uneven_mesh(n=6):
    """A small mesh without the symmetries that could hide a mistake."""
    return spde.Mesh.grid(np.linspace(0, 1, n) ** 1.3, np.linspace(0, 1, n + 1) ** 0.8)


def quick_draw(variable, seed):
    """Draw with no rewriting or compiling. FAST_COMPILE loops over the elements in Python."""
    return pm.draw(variable, random_seed=seed, mode=Mode("py", None))


def assert_same_posterior(first, second, names):
    """Compare means and mean absolute deviations, within five Monte Carlo standard errors."""

    def estimate(draws):
        """Return the mean and its squared standard error, by batch means."""
        batches = np.array([b.mean(axis=0) for chain in draws for b in np.array_split(chain, 20)])
        return batches.mean(axis=0), batches.var(axis=0, ddof=1) / len(batches)

    for name in names:
        a, b = (result.posterior[name].values for result in (first, second))
        centre, sd = a.mean(axis=(0, 1)), a.std(axis=(0, 1))
        for statistic in (lambda x: x, np.abs):
            (ours, v), (theirs, w) = (estimate(statistic(x - centre)) for x in (a, b))
            assert np.all(np.sqrt(v + w) < 0.1 * sd), f"too few draws to compare {name}"
            assert np.all(np.abs(ours - theirs) < 5 * np.sqrt(v + w)), name
