"""Read users' input, or say what is wrong with it.

``numbers`` checks arrays and options, and ``columns`` what a table's names say about its axes.
``points``, ``polygons`` and ``lines`` each read one kind of geometry, from any container, and
convert it with ``crs``. Edges bend on the way (``bending``), and in degrees they may cross the date
line or circle a pole (``globe``). ``cells`` and ``triangles`` check a mesh made elsewhere, and
``neighbours`` a map of areas, which may come as ``neighbour_lists``.
"""
