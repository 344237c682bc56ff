"""Leave rows out of a fit, with no refit (Liu and Rue 2025).

At one θ the latents are nearly normal, and each row has added a quadratic to their log-density: its
*site*. Without the sites of some rows, what is left is their *cavity*, from which they are predicted.

``run`` does that at a few ``nodes`` of θ, and reweights those. ``response`` reads the likelihood,
which ``rowwise`` writes in each row's own predictors. ``row_sites`` finds the sites, ``groups`` says
which go together, and ``cavities`` takes them out. ``predictive`` integrates over a cavity, and
``result`` hands the scores to ArviZ.
"""
