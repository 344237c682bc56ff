"""Place a mesh's nodes, and join them into cells.

A flat mesh starts at ``planar``. It moves the input into a unit ``frame``, ``clean``s its outlines,
lays out a fine and a coarse zone (``zones``), fills them from a ``lattice``, and lets ``refine``
mend the triangles that are too long or too sharp. ``regular`` makes grids and intervals, ``sphere``
the globe, and ``network`` rivers and roads, with their ``junctions``. ``volume`` lays out zones in
three dimensions, and fills an ``octree`` with tetrahedra.
"""
