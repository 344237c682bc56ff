"""Read a PyMC model into latents, predictors and hyperparameters.

1. ``model_graph`` writes out the log-density's terms. It splits them into ``summands`` that share
   no variable, gives ``gaussian_priors`` a sparse form, and leaves out ``missing`` responses.
   ``zero_sums`` turns a dense transform into constraints.
2. ``roles`` decides which variables are latents. For that, ``predictors`` follows each through the
   operations that ``linear_rules`` knows, and keeps its Jacobian as a ``linear_map``.
3. ``parts`` splits the model where no latent or hyperparameter is shared.
4. In each part, ``dependence`` finds which predictors interact, and ``groups`` sorts the terms by
   how they can be approximated.
5. ``latent_model`` makes NumPy functions of it all: ``prior`` for Q, ``design`` for A, and
   ``programs`` for the terms.

``starts`` finds a point at which the model is possible, and ``packing`` joins arrays into vectors.
"""
