"""The approximate fit. ``run`` takes each part of a model through these steps.

1. ``hyper`` finds the modes of θ, and integrates around them.
2. ``monte_carlo`` measures and mends what the iterative solver's simulations have left.
3. ``misfit`` tells whether the latents need exact moves, and ``errors`` how far the means are off,
   by exact ``chains``.
4. ``draws`` resamples θ, and draws the latents at each value, for ``recording`` to keep.

``attributes`` reports on it all.
"""
