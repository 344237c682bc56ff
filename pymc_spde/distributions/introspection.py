"""What a model says about its fields."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
from pytensor.graph.traversal import toposort

from pymc_spde._compat import lowered
from pymc_spde._graph_types import Tensor
from pymc_spde.distributions.field import is_field
from pymc_spde.interpreter import evaluate, is_constant
from pymc_spde.mesh import Mesh, space_of
from pymc_spde.ops.locate import Locate
from pymc_spde.precision.base import Family


@dataclass(frozen=True, eq=False)
class FieldRecord:
    """A field of a model, or a factor of one, with its family and its symbolic parameters."""

    variable: Tensor
    family: Family
    parameters: dict[str, Tensor]
    name: str

    @property
    def mesh(self) -> Mesh:
        """The mesh of a field that has one."""
        if self.family.mesh is None:
            raise TypeError(f"{self.variable.name} has no mesh.")
        return self.family.mesh


def all_fields_in(model: pm.Model) -> list[FieldRecord]:
    """List the model's fields, with a mesh or without."""
    return [
        FieldRecord(rv, rv.owner.op.family, rv.owner.op.parameters(rv.owner.inputs), rv.name)
        for rv in filter(is_field, model.basic_RVs)
    ]


def outer_factors(field: FieldRecord) -> list[FieldRecord]:
    """List the unnamed fields that a field is taken over, but for those with nothing to check."""
    *outer, _ = field.family.factors(field.parameters)
    return [
        FieldRecord(field.variable, family, dict(own), f"{field.name}'s over[{place}]")
        for place, (family, own) in enumerate(outer)
        if family.is_matern
        or any(not is_constant(own[name]) for name in family.scales + family.shares)
    ]


def fields_in(model: pm.Model) -> list[FieldRecord]:
    """List the model's fields that live on a mesh."""
    return [field for field in all_fields_in(model) if field.family.mesh is not None]


def projected_points(model: pm.Model, mesh: Mesh) -> np.ndarray:
    """Collect the points at which the model reads fields of this mesh."""
    nodes = toposort([*model.basic_RVs, *model.potentials, *model.deterministics])
    found = [
        space_of(mesh).coordinates(evaluate(node.inputs[0]))
        for node in nodes
        if isinstance(node.op, Locate) and node.op.mesh == mesh
    ]
    return np.concatenate(found) if found else np.empty((0, len(space_of(mesh).axis_names)))


def count_responses(model: pm.Model) -> int:
    """Count the observed values, leaving out a point pattern's, which belong to cells."""
    responses = {rv for rv in model.observed_RVs if rv.owner.op.name != "point_process"}
    return sum(np.size(evaluate(v)) for v in lowered([model.rvs_to_values[rv] for rv in responses]))
