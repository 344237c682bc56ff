"""Draws of the hyperparameters, on a target that is known in closed form."""

from types import SimpleNamespace

import numpy as np
from scipy import stats

from pymc_spde.inference.hyper.mode import Mode
from pymc_spde.inference.hyper.search import Search
from pymc_spde.inference.mcmc.guide import Guide
from pymc_spde.inference.mcmc.proposals import Proposals


def proposals_around(mode):
    return Proposals(Guide(Search(None, [mode]), SimpleNamespace(gradient_moves=False)))


def test_a_move_keeps_a_skewed_target_and_tends_to_cross_it():
    target, rng = stats.loggamma([3.0, 8.0]), np.random.default_rng(0)
    mode = Mode(np.log([3.0, 8.0]), 0.0, np.array([[0.6, 0.0], [0.1, 0.35]]), None, True)
    proposals = proposals_around(mode)
    start = now = target.rvs((3000, 2), random_state=rng)
    for count in range(3):
        moves = [proposals.propose(theta, (), rng) for theta in now]
        new, corrections = np.array([m.theta for m in moves]), [m.correction for m in moves]
        gains = np.sum(target.logpdf(new) - target.logpdf(now), axis=1) + corrections
        now = np.where((np.log(rng.random(len(now))) < gains)[:, None], new, now)
        if not count:
            # Plain draws from the mixture would give 0, with a standard error of 1/√n.
            assert stats.spearmanr(start[:, 0], new[:, 0]).statistic < -4 / np.sqrt(len(start))
    assert stats.kstest(target.cdf(now), "uniform").pvalue.min() > 0.001
