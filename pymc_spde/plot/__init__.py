"""Figures of meshes, fields and their parameters. Each takes and returns Matplotlib axes."""

# ``maps`` draws fields, with ``cells`` for values away from the nodes, ``networks`` for lines and
# ``solids`` for three dimensions. ``areas``, ``meshes``, ``parameters``, ``diagnostics`` and
# ``teaching`` draw the rest. They share ``axes``. This tour is a comment, since the docstring above
# is part of the manual.
from pymc_spde.plot.areas import choropleth
from pymc_spde.plot.diagnostics import pit, residuals
from pymc_spde.plot.maps import exceedance, field
from pymc_spde.plot.meshes import mesh
from pymc_spde.plot.parameters import correlation, prior_posterior, variogram
from pymc_spde.plot.teaching import hat, sparsity, surface

__all__ = [
    "choropleth",
    "correlation",
    "exceedance",
    "field",
    "hat",
    "mesh",
    "pit",
    "prior_posterior",
    "residuals",
    "sparsity",
    "surface",
    "variogram",
]
