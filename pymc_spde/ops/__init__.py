"""PyTensor Ops over the sparse algebra, with gradients and Numba versions.

``matrix`` is what other layers use: a sparse matrix with a fixed pattern and symbolic values. Its
methods are the Ops of ``products`` and ``factored``, and a ``polynomial`` one multiplies in
advance. ``kronecker`` and ``combinations`` keep large matrices out of the graph. ``tabulated``
reads a determinant from a table, ``locate`` and ``interpolate`` serve ``project``, and ``tweedie``
wraps the series in ``poisson_gamma``. Each Op extends ``base``, and ``numba_link`` lets Numba call
it.
"""
