"""Other builds of CHOLMOD, other processors and other platforms."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

from pymc_spde._runtime import threads
from pymc_spde.linalg import Pattern, analyse, factorize
from pymc_spde.linalg.cholesky import analysis, cvxopt_backend


def lattice(side):
    """A precision, and its log-determinant from the eigenvalues of a path."""
    path = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    waves = 2 - 2 * np.cos(np.arange(1, side + 1) * np.pi / (side + 1))
    return Pattern.split(sparse.kronsum(path, path)), np.log(waves[:, None] + waves).sum()


@pytest.fixture
def first_use():
    analysis._require_sound.cache_clear()
    yield
    analysis._require_sound.cache_clear()


def test_a_large_matrix_is_ordered_without_pymetis(backend, monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    (pattern, values), logdet = lattice(121)
    assert factorize(pattern, values).logdet == pytest.approx(logdet)
    assert analyse(pattern).layout.size < 121**3 / 2  # unordered, it would fill its band


def test_scikit_sparse_refills_a_supernodal_factor(monkeypatch):
    pytest.importorskip("sksparse", minversion="0.5")
    monkeypatch.setenv("PYMC_SPDE_BACKEND", "sksparse")
    (pattern, values), logdet = lattice(30)
    for scale in (1, 2, 3):
        found = factorize(pattern, scale * values).logdet
        assert found == pytest.approx(logdet + 900 * np.log(scale))
        assert analyse(pattern)._workspace._factor.is_super


@pytest.mark.parametrize("side", [11, 37])
def test_the_remedy_for_an_unknown_cvxopt_works(backend, first_use, monkeypatch, side):
    monkeypatch.setattr(cvxopt_backend, "_open_capsule", lambda _: cvxopt_backend._CholmodFactor())
    (pattern, values), logdet = lattice(side)
    if backend == "cvxopt":
        with pytest.raises(RuntimeError, match=r"makers' wheel.*scikit-sparse"):
            factorize(pattern, values)
    else:
        factor = factorize(pattern, values)
        assert factor.logdet == pytest.approx(logdet)
        np.testing.assert_allclose(pattern.matrix(values) @ factor.solve(np.ones(side**2)), 1)


@pytest.mark.parametrize("spoiled", [1 + 1e-6, np.nan])
def test_a_blas_that_mishandles_the_processor_is_caught(first_use, monkeypatch, spoiled):
    monkeypatch.setenv("PYMC_SPDE_BACKEND", "cvxopt")
    right = cvxopt_backend.CvxoptWorkspace.factorize

    def wrong(self, triangle):
        values = right(self, triangle)
        values[self.layout.diagonal[-3]] *= spoiled
        return values

    monkeypatch.setattr(cvxopt_backend.CvxoptWorkspace, "factorize", wrong)
    with pytest.raises(RuntimeError, match=r"wrong Cholesky factor.*OPENBLAS_CORETYPE"):
        factorize(*lattice(13)[0])


@pytest.mark.parametrize("has_switch", [True, False], ids=["macOS 15", "macOS 14"])
def test_apples_blas_is_held_to_one_thread_where_it_allows(monkeypatch, has_switch):
    settings = [0]
    switch = {"BLASGetThreading": lambda: settings[-1], "BLASSetThreading": settings.append}
    library = SimpleNamespace(**switch if has_switch else {})
    monkeypatch.setattr(threads, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(threads, "ctypes", SimpleNamespace(CDLL=lambda path: library))
    threads.notice_new_libraries()
    try:
        with threads.one_thread():
            assert settings[-1] == has_switch
    finally:
        threads.notice_new_libraries()
    assert settings[-1] == 0
