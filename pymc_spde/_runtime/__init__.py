"""The machine, with no mathematics.

``workers`` shares work among the ``cores``, in ``forked`` or ``spawned`` processes, its
``children``. ``threads`` limits the libraries' own threads, ``memory`` refuses what cannot fit,
``cgroups`` reads a container's limits, ``jit`` compiles the kernels, and ``bars`` shows progress.
"""
