"""The geometry of a finished mesh.

``space`` is the interface. ``line``, ``plane``, ``sphere``, ``network``, ``surface`` and ``volume``
give it for each kind of mesh, so that callers need not ask which they have. ``simplices`` measures
cells. ``locate`` finds the one that holds a point, and ``nearest`` does so in three dimensions.
Regions cut cells into ``pieces``, and so do ``transects`` and ``prisms``. ``paths`` follows a
network's bends.
"""
