"""The mean and variance of common likelihoods. Others are simulated."""

from collections.abc import Callable

import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor.random.op import RandomVariable

# By the name of the Op.
_MOMENTS: dict[str, Callable[..., tuple[Variable, Variable]]] = {
    "normal": lambda mu, sd: (mu, sd**2),
    "poisson": lambda mu: (mu, mu),
    "bernoulli": lambda p: (p, p * (1 - p)),
    "binomial": lambda n, p: (n * p, n * p * (1 - p)),
    "negative_binomial": lambda n, p: (n * (1 - p) / p, n * (1 - p) / p**2),
    "gamma": lambda shape, scale: (shape * scale, shape * scale**2),
    "tweedie": lambda mu, phi, p: (mu, phi * mu**p),
    "beta": lambda a, b: (a / (a + b), a * b / ((a + b) ** 2 * (a + b + 1))),
    "lognormal": lambda mu, sd: (m := pt.exp(mu + sd**2 / 2), m**2 * pt.expm1(sd**2)),
}

# Hurdles and zero inflation are among these. Their inputs end in the weights and the components.
_MIXTURES = {"MixtureRV", "MarginalMixtureRV", "_HurdleRV"}


def moments_of(variable: Variable) -> tuple[Variable, Variable] | None:
    """Return a random variable's mean and variance in terms of its parameters, if known."""
    node = variable.owner
    name = type(node.op).__name__
    if isinstance(node.op, RandomVariable) and node.op.name in _MOMENTS:
        return _MOMENTS[node.op.name](*node.op.dist_params(node))
    if name == "DiracDeltaRV":
        return node.inputs[-1], pt.zeros(())
    if name not in _MIXTURES or len(node.inputs) < 4:
        return None
    _, weights, *components = node.inputs
    parts = [(weights[..., k], *own) for k, v in enumerate(components) if (own := moments_of(v))]
    if len(parts) < len(components):
        return None
    mean = pt.add(*(weight * own for weight, own, _ in parts))
    return mean, pt.add(*(weight * (noise + (own - mean) ** 2) for weight, own, noise in parts))
