"""Ops that have no ``perform``: ``ifelse``, and those that must be compiled."""

import numpy as np
import pytensor.tensor as pt
import pytest
from pytensor import ifelse
from pytensor.graph import Apply, Op
from pytensor.raise_op import Assert

from pymc_spde.interpreter import Program, constants_folded, evaluate, gradients

X = pt.dscalar("x")
RUNNERS = [
    pytest.param(lambda output, x: Program([X], [output])(x)[0], id="program"),
    pytest.param(lambda output, x: evaluate(output, {X: np.asarray(x)}), id="evaluate"),
]


def strict_root(x):
    return pt.sqrt(Assert("negative")(x, x >= 0))


class Doubled(Op):
    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        raise NotImplementedError

    def make_thunk(self, node, storage_map, compute_map, no_recycling, impl=None):
        def thunk():
            storage_map[node.outputs[0]][0] = np.asarray(2 * storage_map[node.inputs[0]][0])
            if compute_map is not None:
                compute_map[node.outputs[0]][0] = True

        thunk.lazy = False
        thunk.inputs = [storage_map[v] for v in node.inputs]
        thunk.outputs = [storage_map[v] for v in node.outputs]
        return thunk


@pytest.mark.parametrize("run", RUNNERS)
def test_an_op_without_perform_is_compiled(run):
    assert run(Doubled()(X + 1) + 1, 2.0) == 7


@pytest.mark.parametrize("run", RUNNERS)
@pytest.mark.parametrize(("x", "expected"), [(4.0, 2 + 3 * 8), (-9.0, -3 - 18), (-0.25, -0.5)])
def test_only_the_branch_that_is_taken_runs(run, x, expected):
    twice = 2 * X
    inner = ifelse(X < -1, -strict_root(-X), 0 * strict_root(X + 1))
    first, second = ifelse(X > 0, [strict_root(X), 2 * twice], [inner, 0 * twice])
    assert run(first + second + twice, x) == expected


@pytest.mark.parametrize("run", RUNNERS)
def test_the_error_of_a_branch_that_is_taken_is_raised(run):
    with pytest.raises(AssertionError, match="negative"):
        run(ifelse(X < 0, strict_root(X), X), -1.0)


@pytest.mark.parametrize("run", RUNNERS)
def test_a_long_chain_of_choices_runs_each_once(run):
    value = X
    for _ in range(40):
        value = ifelse(X > 0, value + 1, value - 1)
    assert run(value, 2.0) == 42


@pytest.mark.parametrize(("x", "expected"), [(4.0, 1 / 4), (-9.0, -1 / 6), (-0.5, -1.0)])
def test_the_gradient_runs_only_the_branch_that_is_taken(x, expected):
    total = ifelse(X > 0, strict_root(X), ifelse(X < -1, pt.sqrt(-X), X**2))
    assert Program([X], gradients(total, [X]))(x) == [pytest.approx(expected)]


def test_a_branch_that_constants_rule_out_is_not_folded():
    data = pt.constant(np.ones(2))
    (folded,) = constants_folded([ifelse(data.sum() > 5, X * data[[5]].sum(), X + 1)])
    assert Program([X], [folded])(1.0) == [2.0]
