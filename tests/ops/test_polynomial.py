import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import sparse

from pymc_spde.interpreter import numpy_function, simplified
from pymc_spde.linalg import Pattern
from pymc_spde.ops.matrix import SparseMatrix
from pymc_spde.ops.polynomial import PolynomialMatrix

PATTERN = Pattern.of(sparse.random_array((9, 9), density=0.3, rng=0))
TERMS = dict(enumerate(np.random.default_rng(0).normal(size=(3, PATTERN.nnz))))
FIXED = sparse.random_array((9, 9), density=0.3, rng=1)


def dense(k):
    return PATTERN.matrix(sum(k**power * term for power, term in TERMS.items())).toarray()


@pytest.mark.parametrize("last", ["alike", "in another number", "no polynomial"])
def test_a_product_and_its_slope_are_those_of_the_dense_matrices(last):
    k = pt.dscalar()
    first = PolynomialMatrix.of(PATTERN, k, TERMS)
    other, other_dense = {
        "alike": (first, dense),
        "in another number": (PolynomialMatrix.of(PATTERN, 2 * k, TERMS), lambda k: dense(2 * k)),
        "no polynomial": (first * k, lambda k: k * dense(k)),
    }[last]
    product = first @ SparseMatrix.from_scipy(FIXED) @ other
    assert isinstance(product, PolynomialMatrix) == (last == "alike")
    # The marginal's gradient is taken after the rewrites.
    (values,) = simplified([product.values])
    found, slope = numpy_function([k], [values, pt.grad(values.sum(), k)])(0.7)

    def exact(k):
        return dense(k) @ FIXED @ other_dense(k)

    np.testing.assert_allclose(product.pattern.matrix(found).toarray(), exact(0.7), atol=1e-12)
    assert slope == pytest.approx(exact(0.7 + 1e-20j).sum().imag / 1e-20)


def test_a_whole_power_keeps_its_gradient_when_simplified():
    x = pt.dvector()
    (power,) = simplified([x**4 + x**-3])
    at = np.array([-1.5, 0.7])
    (slope,) = numpy_function([x], [pt.grad(power.sum(), x)])(at)
    np.testing.assert_allclose(slope, 4 * at**3 - 3 / at**4)
