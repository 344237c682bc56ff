"""The approximate fit. ``run`` takes each part of a model through these steps.

1. ``hyper.search`` finds the modes of θ, and ``importance`` integrates around them.
2. ``errors`` compares the approximation with the model's own log-density.
3. ``draws`` resamples θ, and draws the latents at each value.
"""
