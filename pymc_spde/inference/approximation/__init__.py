"""A Gaussian for the latents at any θ, and the marginal of θ. No graph is read here.

At one θ, ``conditional`` turns quadratics into a ``gaussian``. For that, ``hessian`` assembles H
and calls ``linalg.factorize``, and ``curvature`` differentiates terms. The quadratics come from
expectation propagation (``sweeps`` over ``sites``), or from the mode (``laplace``). ``marginal``
chooses, and adds the ``gradient``.

Across θ, ``pilot`` runs a ``climb`` from several starts, with a curvature from ``information``.
``exploration`` then looks for long ``tails``, evaluates the marginal around the modes or leaves
that to an ``emulator``, and fits a ``mixture`` to it (``mixture_fit``). The sites at those values
give a ``forecast`` of them at any other. For the sampler, ``interpolation`` does so for the factor
itself.
"""
