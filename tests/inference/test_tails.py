"""The search for long tails, on densities that are known in closed form."""

from types import SimpleNamespace

import numpy as np
import pytest
from oracles import central_difference

from pymc_spde.inference.hyper.climb import Mode
from pymc_spde.inference.hyper.tails import with_long_tails
from pymc_spde.inference.latent.marginal import Estimate

ROOT = np.array([[1.0, 0.0], [1.0, 0.3]])


def normal(along, across):
    return -(along**2 + across**2) / 2


def bent_ridge(along, across):
    """Normal at the mode, but to the right it bends, and falls only as an exponential does."""
    right = max(along, 0.0)
    return -(min(along, 0.0) ** 2 + (across - 0.15 * right**2) ** 2) / 2 + 1 - np.hypot(1, right)


class Known(SimpleNamespace):
    def each(self, function, items):
        return [function(item) for item in items]

    def value(self, theta):
        return self.density(*np.linalg.solve(ROOT, theta))

    def __call__(self, theta, *_, **__):
        return Estimate(theta, self.value(theta), None, central_difference(self.value, theta))


@pytest.mark.parametrize(("density", "count"), [(normal, 0), (bent_ridge, 1)])
def test_a_long_ridge_gets_one_tail_and_a_normal_density_none(density, count):
    marginal, mode = Known(density=density), Mode(np.zeros(2), 0.0, ROOT, lambda _: None, True)
    nowhere = Estimate(np.zeros(2), -np.inf, None)
    tails = with_long_tails(marginal, mode, lambda _: nowhere).tails
    assert len(tails) == count
    assert all(np.linalg.solve(ROOT, tail.centres[0]).min() > 0.5 for tail in tails)
