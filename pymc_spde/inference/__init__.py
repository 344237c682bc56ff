"""How ``fit`` and ``sample`` work.

Write x for a model's Gaussian latents (its fields and normal effects), θ for its other parameters,
and η = Ax + b for the *predictors*, the arrays through which x enters the likelihood. The fields
have the prior precision Q. Replace each term of the likelihood by a quadratic in η, with curvature
W. Then one sparse factorisation of H = Q + AᵀWA = LLᵀ gives a Gaussian for x at any θ, and with it
the marginal density of θ. Both methods are as good as that Gaussian.

Each folder imports only from those before it, and the last two not from each other:

``structure``
    Reads a PyMC model into x, η and θ, and hands on NumPy functions. Start at ``parts.py``.
``latent``
    The latents at one θ: the Gaussian, the marginal, and exact moves. Start at ``marginal.py``.
``hyper``
    Across θ: the marginal's modes, and its integral. Start at ``search.py``.
``mcmc``
    The exact chain, which moves θ and z, where x = μ + L⁻ᵀz. Start at ``chain.py``.
``fit``
    Draws from the Gaussians, checks the draws, and estimates its own error. Start at ``run.py``.

The two methods share a ``plan``, with every choice that depends on size, its ``sharing`` of the
cores, the ``traces`` that hold the draws, and the columns of a ``progress`` bar.
"""
