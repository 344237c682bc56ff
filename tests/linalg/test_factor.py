import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl
from scipy import sparse

from pymc_spde._runtime import memory
from pymc_spde._runtime.threads import notice_new_libraries, one_thread
from pymc_spde.linalg import (
    NotPositiveDefiniteError,
    Pattern,
    analyse,
    factorize,
)
from pymc_spde.linalg.logdet_table import LogDetTable
from pymc_spde.linalg.products import multiply


def random_precision(n, per_row, seed=0):
    root = sparse.random_array((n, n), density=min(1, per_row / n), rng=seed)
    return (root @ root.T + sparse.eye_array(n)).tocsr()


# From one entry, through a diagonal, to supernodes cut into panels and nested dissection.
@pytest.mark.parametrize(("n", "per_row"), [(1, 1), (7, 0), (60, 2), (400, 4), (1200, 1.5)])
def test_everything_from_a_factor_matches_dense_algebra(backend, n, per_row):
    Q = random_precision(n, per_row)
    pattern, values = Pattern.split(Q)
    factor, inverse = factorize(pattern, values), np.linalg.inv(Q.toarray())
    b = np.random.default_rng(1).normal(size=(40, n))
    assert factor.logdet == pytest.approx(np.linalg.slogdet(Q.toarray())[1], abs=1e-9)
    for rhs in (b[0], b[:3], b, b.reshape(2, 20, n)):
        np.testing.assert_allclose(factor.solve(rhs), rhs @ inverse, atol=1e-11)
    root = factor.color(np.eye(n))
    np.testing.assert_allclose(root.T @ root, inverse, atol=1e-11)
    expected = inverse[pattern.rows, pattern.indices]
    np.testing.assert_allclose(factor.selected_inverse(), expected, atol=1e-11)


def test_explicit_zeros_keep_their_place(backend):
    pattern = Pattern.of(random_precision(50, 3))
    factor = factorize(pattern, 4.0 * (pattern.rows == pattern.indices))
    np.testing.assert_allclose(factor.selected_inverse(), (pattern.rows == pattern.indices) / 4)


@pytest.mark.parametrize("bad", [-1.0, 0.0, np.nan, np.inf])
def test_a_failure_leaves_old_and_new_factors_sound(backend, bad):
    Q = random_precision(80, 3)
    pattern, values = Pattern.split(Q)
    before = factorize(pattern, values)
    broken = values.copy()
    broken[np.flatnonzero(pattern.rows == pattern.indices)[17]] = bad
    with pytest.raises(NotPositiveDefiniteError):
        factorize(pattern, broken)
    expected = np.linalg.slogdet(Q.toarray())[1]
    assert factorize(pattern, 2 * values).logdet == pytest.approx(expected + 80 * np.log(2))
    assert before.logdet == pytest.approx(expected)


def test_equal_patterns_are_analysed_once(backend):
    first = Pattern.of(random_precision(30, 2))
    again = pickle.loads(pickle.dumps(Pattern.of(3 * random_precision(30, 2))))
    assert analyse(again) is analyse(first)


def test_threads_can_factorise_one_pattern(backend):
    Q = random_precision(300, 3)
    pattern, values = Pattern.split(Q)
    scales = np.arange(1.0, 65.0)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda s: factorize(pattern, s * values).logdet, scales))
    np.testing.assert_allclose(found, np.linalg.slogdet(Q.toarray())[1] + 300 * np.log(scales))


def test_thread_limits_apply_and_are_restored(backend):
    factorize(*Pattern.split(random_precision(10, 2)))
    notice_new_libraries()  # other tests load pools that the package never calls
    pools = threadpoolctl.ThreadpoolController()
    with pools.limit(limits=2):
        before = pools.info()
        with one_thread():
            assert {pool["num_threads"] for pool in pools.select(user_api="blas").info()} == {1}
            for pool in pools.select(user_api="openmp").lib_controllers:
                assert pool.dynlib.omp_get_max_active_levels() == 0
        assert pools.info() == before


def test_other_users_cvxopt_options_neither_matter_nor_change(monkeypatch):
    from cvxopt import cholmod

    monkeypatch.setenv("PYMC_SPDE_BACKEND", "cvxopt")
    monkeypatch.setitem(cholmod.options, "supernodal", 0)
    with pytest.raises(NotPositiveDefiniteError):
        factorize(*Pattern.split(sparse.diags_array([1.0, -1.0, 2.0, 3.0])))
    assert cholmod.options == {"supernodal": 0}


def test_a_factor_that_cannot_fit_is_refused(backend, monkeypatch):
    monkeypatch.setattr(memory, "total_memory", lambda: 2**26)
    with pytest.raises(MemoryError, match="coarser mesh"):
        analyse(Pattern.of(random_precision(7000, 5)))


def test_products_on_a_pattern_match_scipy():
    shapes = (20, 30), (30, 25), (20, 25)
    a, b, mask = (sparse.random_array(s, density=0.2, rng=i) for i, s in enumerate(shapes))
    onto = Pattern.of(mask)
    found = multiply(*Pattern.split(a), *Pattern.split(b), onto)
    np.testing.assert_allclose(found, (a @ b).toarray()[onto.rows, onto.indices])


def test_the_table_matches_eigenvalues_at_every_scale(backend):
    D = random_precision(100, 3)
    pattern, values = Pattern.split(D)
    identity = 1.0 * (pattern.rows == pattern.indices)
    terms = [values, 0 * values, identity]
    table = LogDetTable(pattern, terms, [pattern.matrix(t).sum(axis=1) for t in terms], centre=0.3)
    eigenvalues = np.linalg.eigvalsh(D.toarray())
    for log_kappa in [*np.linspace(-9, 9, 41), 1.8, -1.2]:
        k2 = np.exp(2 * log_kappa)
        value, slope = table(log_kappa)
        assert value == pytest.approx(np.log(k2 + eigenvalues).sum(), abs=1e-8)
        assert slope == pytest.approx(np.sum(2 * k2 / (k2 + eigenvalues)), abs=1e-6)
    assert table(np.nan) == table(1e9) == (-np.inf, 0)
