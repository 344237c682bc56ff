"""A mesh as the plain dictionary that a pickle holds.

Stored pickles must open in every later release. So the keys never change, any but the first two may
be absent, and no value is of one of our own classes.
"""

from typing import Any

from pymc_spde.mesh.geometry.line import Circle, Interval
from pymc_spde.mesh.geometry.network import Network
from pymc_spde.mesh.geometry.paths import Paths
from pymc_spde.mesh.geometry.plane import Plane
from pymc_spde.mesh.geometry.space import Space
from pymc_spde.mesh.geometry.sphere import Sphere
from pymc_spde.mesh.geometry.surface import Surface
from pymc_spde.mesh.geometry.volume import Volume

State = dict[str, Any]


def taken_from(space: Space) -> State:
    """List all that a mesh is made of, and nothing that it has computed since."""
    state: State = {"_nodes": space.nodes, "_cells": space.cells}
    state |= {"_crs": space.crs, "_period": space.period}
    if isinstance(space, Plane):
        state |= {"_region": space.inner_region, "_is_guessed": space.is_guessed}
    elif isinstance(space, Sphere):
        state |= {"_radius": space.radius, "_is_guessed": space.is_guessed}
    elif isinstance(space, Network):
        state |= {"_paths": (space.paths.vertices, space.paths.counts), "_snap": space.snap}
    elif isinstance(space, Volume):
        state |= {"_stretch": space.stretch, "_box": space.box}
    return state


def space_from(state: State) -> Space:
    """Undo ``taken_from``."""
    nodes, cells, crs = state["_nodes"], state["_cells"], state.get("_crs")
    if state.get("_paths") is not None:
        return Network(nodes, cells, crs, Paths(*state["_paths"]), state["_snap"])
    if state.get("_radius") is not None:
        return Sphere(nodes, cells, state["_radius"], state.get("_is_guessed"))
    if state.get("_period") is not None:
        return Circle(nodes, cells, state["_period"])
    if cells.shape[1] == 4:
        return Volume(nodes, cells, crs, state["_stretch"], state.get("_box"))
    if nodes.shape[1] == 3:
        return Surface(nodes, cells, crs)
    if nodes.shape[1] == 1:
        return Interval(nodes, cells)
    return Plane(nodes, cells, crs, state.get("_region"), state.get("_is_guessed"))
