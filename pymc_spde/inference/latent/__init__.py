"""The latents at one value of θ. No graph is read here, and no process is started.

``conditional`` turns quadratics into a ``gaussian``. For that, ``curvature`` differentiates terms,
and ``hessian`` hands the parts of H to a ``solver``: the ``cholesky_solver`` or the
``iterative_solver``. The quadratics come from expectation propagation (``sweeps`` over ``sites``),
or from the mode (``laplace``). ``marginal`` chooses, and gives the marginal density of θ with its
``gradient``.

The Gaussian only approximates. A ``state`` moves the latents exactly, by Hamiltonian ``dynamics``.
"""
