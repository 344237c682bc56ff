"""Graphs that skip PyTensor's rewrites give the same values, and the others are not let skip."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode
from scipy import special

from pymc_spde.inference.structure.groups import _gradients
from pymc_spde.interpreter import evaluate, numpy_function, simplified

SIDE = 3
MASK = np.array([True, False, True])
# Each takes two tensors whose axes have the length 1 or SIDE, and gives another.
PLAIN = [
    pt.add,
    pt.sub,
    pt.mul,
    lambda a, b: (a + 0) * np.ones(SIDE) - (0 - b) / 1,
    lambda a, b: a**1 + (b / 4) ** 2,
    lambda a, b: pt.log(pt.exp(a)) * np.arange(SIDE),
    lambda a, b: -pt.switch(a > b, a, 0) * b / 3,
    lambda a, b: pt.switch(MASK, 0, a) * pt.switch(b < 0, 0.0, 2),
    lambda a, b: pt.switch(np.ones((SIDE, 1), bool), a, b) + pt.switch(np.array(False), a, b),
    lambda a, b: pt.second(a, b) + pt.second(b, 2) + pt.alloc(a, SIDE, SIDE) / 5,
    lambda a, b: a / pt.exp(b.sum() / 20) + pt.log(2 / pt.exp(a.sum() / 20)),
    lambda a, b: (a > 0).astype("int8") * 1.0 * b + (a < b) * 1,
]


def never(outputs):
    raise AssertionError(f"These were taken for delicate: {outputs}")


@pytest.mark.parametrize("seed", range(20))
def test_plain_graphs_keep_their_values_shapes_and_types(seed):
    rng, shapes = np.random.default_rng(seed), [(), (1,), (SIDE,), (SIDE, 1), (SIDE, SIDE)]
    pool = list(inputs := [pt.tensor(dtype="float64", shape=shape) for shape in shapes])
    for operation in rng.choice(PLAIN, 8):
        pool.append(operation(*(pool[i] for i in rng.integers(len(pool), size=2))))
    outputs = simplified(pool[len(inputs) :], never)
    total = pt.add(*(v.sum() for v in pool))
    outputs += simplified(gradients := pt.grad(total, inputs))
    values, plain = [rng.normal(size=shape) for shape in shapes], Mode("py", optimizer=None)
    expected = pytensor.function(inputs, pool[len(inputs) :] + gradients, mode=plain)(*values)
    for found, right in zip(numpy_function(inputs, outputs)(*values), expected, strict=True):
        np.testing.assert_allclose(found, right, rtol=1e-9, atol=1e-11, strict=True)


@pytest.mark.parametrize("shape", [(), (2,)])
@pytest.mark.parametrize(
    ("expression", "x", "right"),
    [
        (lambda x: pt.log(pt.exp(x)), -900.0, -900.0),
        (lambda x: pt.log(1 + x), 1e-20, 1e-20),
        (lambda x: pt.exp(x) - 1, 1e-20, 1e-20),
        (lambda x: pt.log(1 + pt.exp(x)), 900.0, 900.0),
        (lambda x: pt.log(1 - pt.exp(x)), -1e-20, np.log(1e-20)),
        (lambda x: pt.log(pt.sigmoid(x)), -900.0, -900.0),
        (lambda x: pt.log(pt.exp(x) / (1 + pt.exp(x))), -900.0, -900.0),
        (lambda x: pt.log(pt.exp(x) + pt.exp(2 * x)), 900.0, 1800.0),
        (lambda x: pt.log(pt.erfc(x)), 40.0, special.log_ndtr(-40 * 2**0.5) + np.log(2)),
    ],
)
def test_what_would_lose_its_digits_keeps_them(expression, x, right, shape):
    variable = pt.tensor(dtype="float64", shape=shape)
    outputs = simplified([3 * variable, 2 * expression(variable)])
    found = numpy_function([variable], outputs)(np.full(shape, x))
    np.testing.assert_allclose(found, [np.full(shape, 3 * x), np.full(shape, 2 * right)], 1e-9)


@pytest.mark.parametrize("is_fixed", [True, False])
def test_masked_entries_leave_the_gradient_finite(is_fixed):
    x, y = pt.tensor(dtype="float64", shape=(SIDE,)), np.array([1.0, np.nan, 2.0])
    total = pt.switch(MASK if is_fixed else x < 100, y * x - pt.exp(x), 0).sum()
    (gradient,) = numpy_function([x], simplified([pt.grad(total, x)]))([0.0, 900.0, 0.0])
    np.testing.assert_array_equal(gradient, [0.0, 0.0, 1.0])


def test_a_tiny_mean_cancels_in_the_gradient_of_counts_with_exposure():
    x, counts = pt.tensor(dtype="float64", shape=(SIDE,)), np.array([0, 1, 5])
    logp = pm.logp(pm.Poisson.dist(np.array([2.0, 3.0, 4.0]) * pt.exp(x)), counts)
    (gradient,) = _gradients(logp.owner.inputs[0].sum(), [x])
    (found,) = numpy_function([x], simplified([gradient]))(np.full(SIDE, -730.0))
    np.testing.assert_allclose(found, counts, atol=1e-300)


def test_a_clip_with_one_bound_as_pymc_writes_it():
    x = pt.constant([-2.0, 0.0, 2.0])
    assert evaluate(pt.clip(x, -1, x)).tolist() == [-1, 0, 2]
    assert evaluate(pt.clip(x, x, 1)).tolist() == [-2, 0, 1]
