"""The iterative root, against dense algebra."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import laplacian

from pymc_spde.linalg import NotPositiveDefiniteError, Pattern
from pymc_spde.linalg.iterative import lanczos, packed
from pymc_spde.linalg.iterative.lanes import LANES
from pymc_spde.linalg.iterative.preconditioner import Preconditioner, Values
from pymc_spde.linalg.iterative.root import Effort, IterativeRoot
from pymc_spde.linalg.iterative.system import System, Term

TIMES, SIDE = 7, 5
NODES = SIDE**2


def in_space(power, kappa):
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(SIDE, SIDE))
    operator = sparse.kronsum(line, line) + kappa * sparse.eye_array(NODES)
    return sparse.csr_array(np.linalg.matrix_power(operator.toarray(), power))


def autoregression(rho):
    lags = rho ** np.arange(1, TIMES)  # ever longer gaps
    root = np.eye(TIMES) - np.diag(lags, -1)
    root[1:] /= np.sqrt(1 - lags**2)[:, None]
    return sparse.csr_array(root.T @ root)


def walk():
    root = np.eye(TIMES) - np.eye(TIMES, k=-1)
    return sparse.csr_array(root.T @ root)


IDENTITY = sparse.eye_array(TIMES)
FIELDS = {
    "autoregression": [[(autoregression(0.9), in_space(2, 0.1))]],
    "two fields": [[(autoregression(-0.6), in_space(2, 1))], [(IDENTITY, in_space(1, 0.1))]],
    "several terms": [[(walk(), in_space(1, 0.2)), (IDENTITY, 0.1 * in_space(3, 0.2))]],
}


def problem(fields, statics=NODES + 1, weight=3.0):
    """Return a system with an effect at all times but one, its values, and the dense H."""
    rng, count = np.random.default_rng(0), len(fields) * TIMES * NODES
    size = count + TIMES - 1 + statics
    places = np.hstack(np.arange(count).reshape(-1, TIMES, NODES))
    places = np.column_stack([places, np.append(count + np.arange(TIMES - 1), -1)])
    design = np.zeros((60, size))
    for row in design:
        time, node = rng.integers(TIMES - 1), rng.integers(NODES - 1)
        for first in range(0, places.shape[1] - 1, NODES):
            row[places[time, first + node : first + node + 2]] = rng.random(2)
        row[places[time, -1]] = 1.0
        if statics:
            row[[size - statics + node, -1]] = rng.random(2)
    design[0, places[-1, 0]] = 1.0  # a row that links two times
    weights = weight * rng.random(len(design))
    static = np.zeros((size, size))
    if statics:
        static[-statics:, -statics:] = sparse.block_diag([in_space(2, 0.3), [[0.01]]]).toarray()
    design = np.vstack([design, np.eye(size)[count : count + TIMES - 1]])
    weights = np.append(weights, np.full(TIMES - 1, 0.1))
    dense = static + design.T * weights @ design
    priors = [sum(sparse.kron(*term) for term in field) for field in fields]
    dense[:count, :count] += sparse.block_diag(priors).toarray()

    split = [(k, *map(Pattern.split, term)) for k, field in enumerate(fields) for term in field]
    terms = [Term(k * NODES, time[0], space[0]) for k, time, space in split]
    (static, static_values), (design, design_values) = map(Pattern.split, (static, design))
    in_terms = [(time[1], space[1]) for _, time, space in split]
    values = Values(in_terms, static_values, design_values, design_values * weights[design.rows])
    return System(places, terms, static, design, design), values, dense


def root_of(system, values, blocks=2, threads=1, effort=None):
    return IterativeRoot(Preconditioner(system, values), range(blocks), threads, effort or Effort())


@pytest.mark.parametrize("statics", [0, NODES + 1])
@pytest.mark.parametrize("fields", FIELDS)
def test_it_is_a_root_of_the_dense_matrix(fields, statics, backend):
    system, values, dense = problem(FIELDS[fields], statics)
    root, identity = root_of(system, values), np.eye(len(dense))
    colors = root.color(identity * len(dense) ** 0.5) / len(dense) ** 0.5
    assert np.abs(colors @ dense @ colors.T - identity).max() < 1e-3
    b = 1e4 * np.random.default_rng(1).normal(size=(3, len(dense)))
    np.testing.assert_allclose(
        root.half_solve(b), b @ colors.T, atol=1e-3 * np.abs(b @ colors.T).max()
    )
    white, solved = root.both(b[0])
    error = solved - np.linalg.solve(dense, b[0])
    assert error @ dense @ error < 1e-4
    assert white @ white == pytest.approx(b[0] @ solved, rel=1e-9)


@pytest.mark.parametrize("fields", FIELDS)
def test_the_determinant_is_within_its_standard_error(fields):
    system, values, dense = problem(FIELDS[fields])
    preconditioner = Preconditioner(system, values)
    found = [IterativeRoot(preconditioner, [seed], 1, Effort()).logdet for seed in range(40)]
    error = np.std(found) / np.sqrt(len(found))
    assert error < 0.15
    assert abs(np.mean(found) - np.linalg.slogdet(dense)[1]) < 3.5 * error


@pytest.mark.parametrize("scale", [1.0, 1e6, 1e12])
def test_draws_stay_accurate_where_single_precision_would_not(scale):
    # The rows sum to zero but for the identity, which sets the variance of the level.
    operator = sparse.kronsum(*[laplacian(sparse.eye_array(SIDE, k=1), symmetrized=True)] * 2)
    space = sparse.csr_array(scale * operator + sparse.eye_array(NODES))
    system, values, dense = problem([[(autoregression(0.9), space)]], statics=0)
    colors = root_of(system, values).color(np.eye(len(dense)) * 13) / 13
    white = colors @ np.linalg.cholesky(dense)
    assert np.abs(white @ white.T - np.eye(len(dense))).max() < 3e-3


@pytest.mark.parametrize("size", [1, 3, 40, 600])
def test_a_packed_factor_solves_as_the_dense_one(size, backend):
    root = sparse.random_array((size, size), density=min(1, 2.5 / size), rng=0)
    matrix = sparse.csr_array(root @ root.T + sparse.eye_array(size))
    pattern, values = Pattern.split(matrix)
    packer, b = packed.Packer(pattern), np.random.default_rng(0).normal(size=(size, LANES))
    pivots = packer.factorize(values, factor := np.empty(packer.size))
    lower = np.linalg.cholesky(matrix.toarray()[packer.order][:, packer.order])
    np.testing.assert_allclose(pivots, lower.diagonal())
    for solve, triangle in (packed.forward, lower), (packed.backward, lower.T):
        solve(packer.groups, factor, x := b.copy())
        np.testing.assert_allclose(triangle @ x, b, atol=1e-10)
    for spoilt in -values, values * np.nan, values * np.inf:
        with pytest.raises(NotPositiveDefiniteError):
            packer.factorize(spoilt, factor)


def test_without_data_one_iteration_is_exact():
    system, values, dense = problem(FIELDS["autoregression"], weight=0.0)
    root = root_of(system, values, effort=(effort := Effort()))
    assert root.logdet == pytest.approx(np.linalg.slogdet(dense)[1], abs=1e-3)
    assert effort == Effort(solves=2, iterations=2, unconverged=0)


def test_threads_and_a_basis_that_is_made_twice_change_nothing(monkeypatch):
    system, values, dense = problem(FIELDS["two fields"])
    z = np.random.default_rng(2).normal(size=(2 * LANES + 1, len(dense)))
    expected = root_of(system, values).color(z)
    np.testing.assert_array_equal(root_of(system, values, threads=2).color(z), expected)
    monkeypatch.setattr(lanczos, "_BASIS_BYTES", 2 * z[0].nbytes)
    np.testing.assert_allclose(root_of(system, values).color(z), expected, atol=1e-5)


def test_iterations_that_are_cut_short_are_counted(monkeypatch):
    monkeypatch.setattr(lanczos, "MAX_ITERATIONS", 2)
    system, values, dense = problem(FIELDS["autoregression"])
    root_of(system, values, effort=(effort := Effort())).color(np.ones(len(dense)))
    assert effort == Effort(solves=1, iterations=2, unconverged=1)


def test_a_matrix_that_is_not_positive_definite_is_refused():
    system, values, dense = problem(FIELDS["autoregression"], weight=-0.3)
    assert np.linalg.eigvalsh(dense)[0] < 0
    with pytest.raises(NotPositiveDefiniteError):
        root_of(system, values).color(np.ones(len(dense)))


def test_a_vector_of_the_wrong_length_never_reaches_the_kernels():
    system, values, dense = problem(FIELDS["autoregression"])
    with pytest.raises(ValueError, match="values per row"):
        root_of(system, values).color(np.ones(len(dense) - 1))
