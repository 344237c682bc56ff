"""A PyMC model's log-density, with its fields in their latent coordinates."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import CheckParameterValue, replace_rvs_by_values
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_spde._compat import is_labelled, labelled_like, lowered
from pymc_spde.distributions.coordinates import Coordinates
from pymc_spde.inference.structure.gaussian_priors import is_rewritable, rewritten
from pymc_spde.inference.structure.linear_rules import operation_name
from pymc_spde.inference.structure.summands import independent_summands
from pymc_spde.inference.structure.zero_sums import ZeroSum
from pymc_spde.interpreter import branches_decided, evaluate, rebuilt


@dataclass(frozen=True, eq=False)
class Summand:
    """A term of the log-density: exactly, and in a ``smooth`` form that checks no parameter."""

    name: str
    logp: Variable
    smooth: Variable
    is_field: bool


def _inlined(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """Open the composite Ops that are made of linear ones, so that the walk can follow them."""
    # An inner product, as in xᵀQx, multiplies entries in pairs.
    is_dense = all(isinstance(v.type, pt.TensorType) and v.ndim >= 2 for v in inputs)
    if operation_name(node) == "Dot" and is_dense and node.outputs[0].type.shape[-2:] == (1, 1):
        return [pt.sum(inputs[0] * inputs[1].mT, axis=-1, keepdims=True)]
    if type(node.op).__name__ not in ("Einsum", "AllocDiag", "KroneckerProduct"):
        return None
    replacements = dict(zip(node.op.inner_inputs, inputs, strict=True))
    return rebuilt(node.op.inner_outputs, replacements, lambda n, i: n.op.make_node(*i).outputs)


def _checked(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    is_check = isinstance(node.op, CheckParameterValue) and node.op.can_be_replaced_by_ninf
    return [pt.switch(pt.all(inputs[1:]), inputs[0], -np.inf)] if is_check else None


def _unchecked(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    return inputs[:1] if isinstance(node.op, CheckParameterValue) else _inlined(node, inputs)


class ModelGraph:
    """The model with a stand-in for every free variable, and its data fixed as they are now.

    Parameters
    ----------
    model : pm.Model
    fields : collection of random variables
        The fields whose stand-in is the latent vector. Other stand-ins are the value variables.
    zero_sums : dict
        The coordinates of those zero-sum variables whose stand-in is a constrained latent.
    missing : list of random variables
        Missing responses. They are integrated out, by leaving out their terms.
    point : dict
        A value for each value variable, which fixes the shapes.
    """

    def __init__(
        self,
        model: pm.Model,
        fields: Collection[Variable],
        zero_sums: Mapping[Variable, ZeroSum],
        missing: list[Variable],
        point: Mapping[str, np.ndarray],
    ) -> None:
        self.model, self.missing, self.data = model, missing, dict[Any, Any]()
        self.stand_ins: dict[Variable, Variable] = {}
        self.zero_sums, self.transforms = zero_sums, dict(model.rvs_to_transforms)
        for rv in model.free_RVs:
            value = model.rvs_to_values[rv]
            stand_in = pt.TensorType(value.dtype, np.shape(point[value.name]))(value.name)
            if rv in fields:
                op = rv.owner.op
                batch = stand_in.type.shape[: rv.ndim - len(op.family.shape)]
                stand_in = pt.TensorType("float64", (*batch, op.latent_size))(rv.name)
                self.transforms[rv] = Coordinates(op.family, op.names, op.basis)
            elif rv in zero_sums:
                stand_in = pt.TensorType(value.dtype, zero_sums[rv].shape)(rv.name)
                self.transforms[rv] = None
            stand_in.tag.transform = self.transforms[rv]
            self.stand_ins[rv] = stand_in
        # PyMC needs plain inputs as values, and labelled ones for pymc.dims. ``frozen`` fills them.
        own = {rv: value for rv in model.free_RVs if is_labelled(value := model.rvs_to_values[rv])}
        own |= {rv: rv.type(rv.name) for rv in zero_sums}
        given = self.stand_ins | {rv: z.levels(self.stand_ins[rv]) for rv, z in zero_sums.items()}
        self._placeholders = {
            v: labelled_like(given[rv], v) if is_labelled(v) else given[rv] for rv, v in own.items()
        }
        self._values = model.rvs_to_values | self.stand_ins | own

        rvs = [rv for rv in dict.fromkeys(model.basic_RVs) if rv not in missing]
        terms = transformed_conditional_logp(
            rvs, rvs_to_values=self._values, rvs_to_transforms=self.transforms
        )
        terms = self.frozen(terms) + self.expressed(model.potentials)
        if any(isinstance(v.type, RandomType) for v in graph_inputs(self._without_shapes(terms))):
            raise ValueError(
                "The model's log-density is itself random, as with pm.Minibatch or pm.Simulator. "
                "Give the model its whole data and an explicit likelihood."
            )
        forms = [
            (variable, *pair)
            for variable, term in zip(rvs + model.potentials, terms, strict=True)
            for pair in self._forms(variable, term, variable in fields)
        ]
        exact = rebuilt([form[1] for form in forms], {}, _checked)
        smooth = rebuilt([form[2] for form in forms], {}, _unchecked)
        self.terms = [
            Summand(variable.name, logp, plain, variable in fields)
            for (variable, *_), logp, plain in zip(forms, exact, smooth, strict=True)
        ]

    def _forms(
        self, variable: Variable, term: Variable, is_field: bool
    ) -> list[tuple[Variable, Variable]]:
        """Return a term's summands, each as it is and in the form that is best approximated."""
        if is_field:
            return [(term, term)]
        if variable in self.zero_sums:  # its one check is of the sums, which rounding could fail
            (term,) = rebuilt([term], {}, _unchecked)
        if variable in self._values and is_rewritable(variable) and not self.transforms[variable]:
            value, *parameters = self.expressed([variable, *variable.owner.inputs[2:]])
            length = value.type.shape[-1] or np.shape(evaluate(value))[-1]
            if found := rewritten(variable, value, parameters, length):
                return [(found.logp if found.is_exact else term, found.logp)]
        return [(part, part) for part in independent_summands(term, self.stand_ins.values())]

    @staticmethod
    def _without_shapes(terms: list[Variable]) -> list[Variable]:
        def rule(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
            return [node.outputs[0].type()] if type(node.op).__name__ == "Shape" else None

        return rebuilt(terms, {}, rule)

    def expressed(self, variables: Sequence[Variable]) -> list[Variable]:
        """Write expressions of the model's random variables in terms of the stand-ins."""
        if not variables:
            return []
        replaced = replace_rvs_by_values(
            variables, rvs_to_values=self._values, rvs_to_transforms=self.transforms
        )
        return self.frozen(replaced)

    def frozen(self, outputs: Sequence[Variable]) -> list[Variable]:
        """Turn data into constants, so that what depends on data alone is computed once."""
        constants = dict(self._placeholders)
        for variable in graph_inputs(outputs):
            if isinstance(variable, SharedVariable) and not isinstance(variable.type, RandomType):
                value = self.data.setdefault(variable, variable.get_value())
                constants[variable] = variable.type.make_constant(value)
        return branches_decided(lowered(rebuilt(outputs, constants)))

    def data_changed(self) -> bool:
        """Tell whether ``pm.set_data`` has changed anything since the graph was made."""
        arrays = [(v, value) for v, value in self.data.items() if isinstance(value, np.ndarray)]
        return not all(np.array_equal(evaluate(v), value, equal_nan=True) for v, value in arrays)
