"""Leave rows out of a fit, with no refit (Liu and Rue 2022).

At one θ the latents are nearly normal, and each row has added a quadratic to their log-density: its
*site*. What is left without the sites of some rows is their *cavity*, which predicts them.

``run`` reads the arguments, and ``averaging`` does that at a few ``nodes`` of θ. ``response`` reads
the likelihood and its ``moments``, which ``rowwise`` writes in each row's own predictors.
``row_sites`` finds the sites from the predictors' ``covariances``, ``groups`` says which go
together, and ``cavities`` takes them out. ``predictive`` integrates over a cavity. ``result``
reweights the values of θ, and hands the scores to ArviZ.
"""
