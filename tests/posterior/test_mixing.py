import arviz as az
import numpy as np
import pytest
from scipy import signal

from pymc_spde.posterior.mixing import r_hat_and_ess

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def autoregression(memory, shape):
    return signal.lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=shape))


@pytest.mark.parametrize(
    ("memory", "shift", "spread"), [(0, 0, 1), (0.9, 0, 1), (-0.5, 0, 1), (0.5, 1, 1), (0, 0, 3)]
)
def test_each_quantity_gets_the_figures_of_arviz(memory, shift, spread):
    draws = autoregression(memory, (5, 4, 501))
    draws[:, 0] = shift + spread * draws[:, 0]
    r_hat, ess = r_hat_and_ess(draws)
    np.testing.assert_allclose(r_hat, [az.rhat(chains) for chains in draws])
    np.testing.assert_allclose(ess, [az.ess(chains) for chains in draws])


def test_one_chain_has_the_ess_of_theory_and_shows_a_drift():
    draws = autoregression(0.5, (2, 1, 20_001))
    draws[1] += np.linspace(0, 3, 20_001)
    r_hat, ess = r_hat_and_ess(draws)
    assert ess[0] == pytest.approx(20_001 * (1 - 0.5) / (1 + 0.5), rel=0.15)
    assert r_hat[0] < 1.01
    assert r_hat[1] > 1.1


def test_a_constant_gives_nan_and_chains_that_are_stuck_apart_disagree():
    draws = np.ones((2, 4, 100))
    assert np.isnan(r_hat_and_ess(draws)).all()
    draws[1] = np.arange(4)[:, None]
    r_hat, ess = r_hat_and_ess(draws)
    assert np.isnan([r_hat[0], ess[0]]).all()
    assert r_hat[1] > 10
    assert ess[1] < 10
