"""How ``fit`` and ``sample`` work.

Write x for a model's Gaussian latents (its fields and normal effects), θ for its other parameters,
and η = Ax + b for the *predictors*, the arrays through which x enters the likelihood. The fields
have the prior precision Q. Replace each term of the likelihood by a quadratic in η, with curvature
W. Then one sparse factorisation of H = Q + AᵀWA = LLᵀ gives a Gaussian for x at any θ, and with it
the marginal density of θ. Both methods are as good as that Gaussian.

There are four rooms, and each imports only from those before it:

``structure``
    Reads a PyMC model into x, η and θ, and hands on NumPy functions. Start at ``parts.py``.
``approximation``
    Finds the Gaussian, the marginal of θ, its modes and its shape. Start at ``marginal.py``.
``mcmc``
    The exact chain, which moves θ and z, where x = μ + L⁻ᵀz. Start at ``chain.py``.
``fit``
    Integrates over θ, draws from the Gaussians, and estimates its own error. Start at ``run.py``.

``progress`` holds what the two methods' progress bars share.
"""
