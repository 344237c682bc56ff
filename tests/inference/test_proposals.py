"""Draws of the hyperparameters, on a target that is known in closed form."""

from types import SimpleNamespace

import numpy as np
from scipy import stats

from pymc_spde.inference.hyper.mode import Mode
from pymc_spde.inference.hyper.search import Search
from pymc_spde.inference.latent.dynamics import acceptance
from pymc_spde.inference.mcmc.chain import Chain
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


def after_one_move(has_one_threshold):
    """Move exact draws of a target that the proposal fits badly, by the chain's own rule."""
    target, rng = stats.norm(0.8, 0.6), np.random.default_rng(0)
    mode = Mode(np.zeros(1), 0.0, np.eye(1), None, True)
    proposals = proposals_around(mode)

    def outcome(move):
        gain = np.sum((chain.state - 0.8) ** 2 - (move.theta - 0.8) ** 2) / (2 * 0.6**2)
        return move.theta, acceptance(gain + move.correction), False

    chain, ends, rates = SimpleNamespace(rng=rng, _outcome=outcome), [], []
    starts = target.rvs((20_000, 1), random_state=rng)
    for start in starts:
        chain.state, move = start, proposals.propose(start, (), rng)
        if has_one_threshold:
            rates.append(Chain._try(chain, move, proposals.retries(move, rng))[0])
        else:
            for each in [move, *proposals.retries(move, rng)]:
                if chain.state is start:
                    rates.append(Chain._try(chain, each)[0])
        ends.append(chain.state)
    p_value = stats.kstest(np.ravel(ends), target.cdf).pvalue
    return p_value, np.mean(starts != ends), np.mean(rates)


def test_retries_move_more_often_and_keep_the_target_only_under_one_threshold():
    p_value, moved, first_accepted = after_one_move(has_one_threshold=True)
    assert p_value > 0.001
    assert moved > 1.5 * first_accepted
    assert after_one_move(has_one_threshold=False)[0] < 1e-4
