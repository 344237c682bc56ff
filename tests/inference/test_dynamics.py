"""The tuning of the Hamiltonian moves."""

import numpy as np
import pytest

from pymc_spde.inference.latent import dynamics as dynamics_module
from pymc_spde.inference.latent.dynamics import Dynamics, acceptance


def rate_after_tuning(seed):
    """Sample a product of log-gamma densities, for which one step is too few and two plenty."""
    rng, dynamics, z, rates = (
        np.random.default_rng(seed),
        Dynamics(0.85, 24, 0.0),
        np.zeros(300),
        [],
    )

    def weight(z):
        return np.sum(8 * z - 64 * np.exp(z / 8) + z**2 / 2)

    for iteration in range(400):
        end, growth = dynamics.travel(z, lambda z: 8 - 8 * np.exp(z / 8) + z, rng)
        rates.append(acceptance(weight(end) - weight(z) - growth))
        z = end if rng.random() < rates[-1] else z
        if iteration < 200:
            dynamics.learn(rates[-1])
    return np.mean(rates[200:])


def test_tuning_ends_near_its_target_in_every_chain():
    np.testing.assert_allclose([rate_after_tuning(seed) for seed in range(20)], 0.85, atol=0.12)


def stiff_draws(fine_share):
    """Sample a normal that is 40 times stiffer than the steps were made for."""
    rng, dynamics = np.random.default_rng(0), Dynamics(0.85, 24, 0.0, fine_share)
    z, draws = np.full(20, 40**-0.5), []
    for _ in range(4000):
        end, growth = dynamics.travel(z, lambda z: -39 * z, rng)
        z = end if rng.random() < acceptance(19.5 * (z @ z - end @ end) - growth) else z
        draws.append(z)
    return np.array(draws)


def test_fine_moves_sample_a_stiff_target_on_which_the_others_stick():
    assert np.ptp(stiff_draws(0.0)) == 0
    draws = stiff_draws(0.5) * 40**0.5
    np.testing.assert_allclose([draws.mean(), draws.var()], [0, 1], atol=0.15)


def log_gamma_move(steps, z, rng):
    """Return the end of a move on a product of log-gamma densities, and its error in energy."""
    dynamics = Dynamics(0.85, 24, 0.0)
    dynamics.step_size *= 2 / steps
    end, growth = dynamics.travel(z, lambda z: 4 - 4 * np.exp(z / 4) + z, rng)
    weights = [np.sum(4 * v - 16 * np.exp(v / 4) + v**2 / 2) for v in (z, end)]
    return end, weights[1] - weights[0] - growth


@pytest.mark.parametrize("steps", [1, 2, 3, 9])
def test_a_move_is_undone_by_reversing_its_momentum(steps, monkeypatch):
    rotate, momenta = dynamics_module._rotate, []

    def spy(*arguments):
        z, momentum = rotate(*arguments)
        momenta.append(momentum.copy())
        return z, momentum

    class Reversing(np.random.Generator):
        def standard_normal(self, size):
            return -momenta[-1] if momenta else np.linspace(-1, 2, *size)

    monkeypatch.setattr(dynamics_module, "_rotate", spy)
    start = np.linspace(2, -2, 10)
    end, error = log_gamma_move(steps, start, Reversing(np.random.PCG64(0)))
    back, opposite = log_gamma_move(steps, end, Reversing(np.random.PCG64(0)))
    assert not np.allclose(end, start)
    np.testing.assert_allclose([*back, opposite], [*start, -error], atol=1e-10)
