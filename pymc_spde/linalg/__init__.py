"""Fixed sparsity patterns, CHOLMOD factors and the selected inverse.

A ``pattern`` says where a matrix's entries are, and values come separately. ``cholesky`` is the way
in: it analyses a pattern once (``ordering``, ``layout``), and factorises values on it through
``cvxopt_backend`` or ``sksparse_backend``. The result is a ``factor``, which solves
(``triangular``) and gives the inverse's entries on the pattern (``selected_inverse``). A ``pruned``
one keeps only its large entries.

``products`` multiplies on known patterns, ``colouring`` finds columns that can be probed together,
``anchors`` keeps a nearly singular matrix accurate, and ``logdet_table`` interpolates a
determinant. A ``crew`` shares work among the ``cores``, and gets it in ``parcels``. ``blas``,
``collector``, ``jit``, ``memory`` and ``threads`` deal with the rest of the machine.
"""

from pymc_spde.linalg.cholesky import analyse, factorize
from pymc_spde.linalg.factor import Factor, NotPositiveDefiniteError
from pymc_spde.linalg.pattern import Pattern

__all__ = ["Factor", "NotPositiveDefiniteError", "Pattern", "analyse", "factorize"]
