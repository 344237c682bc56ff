"""The fields, their priors and the point process, as PyMC distributions.

``field`` is the random variable that all fields share. ``matern`` (with ``matern_options``),
``diffusion``, ``areal``, ``smooth`` and ``gmrf`` each read their arguments, and hand it a family
from ``precision``, which ``over`` multiplies by others. ``advice`` warns of likely slips. Our
samplers move a field in its latent ``coordinates``, and NUTS after a ``whitening`` at ``typical``
parameters.

``priors``, ``loadings``, ``tweedie`` and ``point_process`` are the other distributions, and
``interpreted`` lets ours be drawn from with no compiler. ``projection`` reads a field at points,
and ``quick_projection`` does so faster where no gradient is needed. ``introspection`` and
``node_axes`` tell later layers what a model holds.
"""

from pymc_spde.distributions import whitening  # noqa: F401  (registers the default transform)
