"""Linear finite elements: the matrices of a mesh, and deterministic problems on it."""

# ``matrices`` assembles J, D and Q_f along the ``edges``, and ``deterministic`` solves with them.
# ``rules`` has the quadrature on one cell, and ``regions`` spreads it over part of a mesh.
# ``patterns`` uses that for point patterns. Only the three names below are public.
from pymc_spde.fem.deterministic import approximate, solve
from pymc_spde.fem.matrices import assemble

__all__ = ["approximate", "assemble", "solve"]
