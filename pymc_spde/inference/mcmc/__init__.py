"""The exact chain, and its PyMC step.

A ``chain`` moves in θ by ``proposals``, and in the latents as ``latent`` does. Its ``guide``
gives a Gaussian at any θ, near the mode by ``interpolation`` of ``pruned`` factors. ``step`` runs a
chain for each part of the model, and ``points`` translates for PyMC. ``sampling`` calls
``pm.sample``, or its shortcut in ``direct``.
"""
