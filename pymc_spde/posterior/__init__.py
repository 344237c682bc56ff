"""From a fit to an answer: prediction, totals, risk, checks and validation.

For any expression in a model: ``expressions`` and ``residuals``. They tie draws to the model in
``fitted``, and use ``labels``, ``responses``, ``statistics`` and ``progress``.

For data or residuals alone: the ``variogram``, from sums over ``pairs``.

For values at a mesh's nodes: ``prediction``, ``totals`` and ``risk``. They read their input in
``draws``, and their places in ``targets``, ``grids`` and ``rasters``. ``aggregation`` adds any
values up by label.

``checks`` writes a ``report`` on the fit, from its ``convergence`` (with ``mixing``), its fields'
``parameters``, and the data's ``footprint`` on the mesh.
"""
