"""The machine, with no mathematics.

``workers`` shares work among the ``cores``, ``threads`` limits the libraries' own threads,
``memory`` refuses what cannot fit, and ``jit`` compiles the kernels.
"""
