"""Across the values of θ. No graph is read here, and no process is started.

``search`` runs a ``climb`` from several starts, with a curvature from ``information``, and finds
each ``mode``. The sites at the values visited give a ``warm_start`` at any other.

``integration`` then steps out into the ``tails``, and draws values from a ``mixture`` that it fits
as it goes (``mixture_fit``). Between those values an ``emulator`` stands in for the marginal: a
``prior_table`` plus a ``regression``. The result is an ``integral``, whose ``weights`` say how far
its intervals can be trusted. Where they cannot, ``hamiltonian`` chains follow the gradient.
"""
