"""A root of a space-time matrix, from factors in space alone.

A ``system`` sorts the unknowns into one slice for each time, and the rest. For given values, its
``preconditioner`` G is a root that is nearly right: a ``recursion`` through time, with a ``packed``
factor for each slice. The ``root`` then corrects G by the method of ``lanczos``. All kernels work
on one vector, or on several at once, in the processor's ``lanes``.
"""
