"""Fixed sparsity patterns, products on them, and solvers.

A ``pattern`` says where a matrix's entries are, and values come separately. ``cholesky`` factorises
them, and ``iterative`` does without the whole factor in space and time. ``products`` multiplies on
known patterns, ``column_groups`` finds columns that can be probed together, ``anchors`` keeps a
nearly singular matrix accurate, and ``logdet_table`` interpolates a determinant.
"""

from pymc_spde.linalg.cholesky.analysis import analyse, factorize
from pymc_spde.linalg.cholesky.factor import Factor, NotPositiveDefiniteError
from pymc_spde.linalg.pattern import Pattern

__all__ = ["Factor", "NotPositiveDefiniteError", "Pattern", "analyse", "factorize"]
