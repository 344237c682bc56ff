import numpy as np
import pytest
from oracles import dense_matern
from scipy import sparse

import pymc_spde as spde
from pymc_spde.inference.mcmc.pruned import Pruning
from pymc_spde.linalg import Pattern, factorize

MESH = spde.Mesh.grid(np.linspace(0, 1, 16), np.linspace(0, 1, 16))
H = dense_matern(MESH, 0.2, 1.0) + 5 * np.eye(MESH.n_nodes)


def pruned(matrix, loss):
    factor = factorize(*Pattern.split(sparse.csr_array(matrix)))
    return Pruning.of(factor, np.sqrt(np.diag(np.linalg.inv(matrix))), loss).applied(factor)


@pytest.mark.parametrize(("loss", "error"), [(0.0, 1e-6), (0.02, 0.01)])
def test_a_pruned_factor_is_an_exact_map_to_nearly_the_same_gaussian(backend, loss, error):
    factor, identity = pruned(H, loss), np.eye(len(H))
    root = factor.color(identity)
    np.testing.assert_allclose(root @ H @ root.T, identity, atol=error)
    # A chain's exactness rests on these two, whatever was dropped.
    np.testing.assert_allclose(factor.half_solve(identity), root.T, atol=1e-12)
    assert factor.logdet == pytest.approx(-2 * np.linalg.slogdet(root)[1])


def test_most_entries_are_dropped_whatever_the_units(backend):
    units = 2.0 ** np.random.default_rng(0).integers(-10, 10, len(H))
    kept = len(pruned(H, 0.02).ratios)
    assert kept < 0.7 * len(pruned(H, 0.0).ratios)
    assert len(pruned(H * np.outer(units, units), 0.02).ratios) == pytest.approx(kept, rel=0.01)


def test_a_vector_of_the_wrong_length_is_refused(backend):
    with pytest.raises(ValueError, match="reshape"):
        pruned(H, 0.02).color(np.ones(len(H) - 1))
