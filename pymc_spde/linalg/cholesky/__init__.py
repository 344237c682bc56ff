"""Sparse Cholesky factors, through CHOLMOD.

``analysis`` is the way in: it analyses a pattern once (``ordering``, ``layout``), and factorises
values on it through ``cvxopt_backend`` or ``sksparse_backend``. The result is a ``factor``, which
solves (``triangular``) and gives the inverse's entries on the pattern (``selected_inverse``). Both
of those call ``blas``.
"""
