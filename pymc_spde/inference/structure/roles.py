"""Decide which variables are Gaussian latents, which are hyperparameters, and which are neither."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_spde._compat import zero_sum_axes
from pymc_spde._graph_types import Value
from pymc_spde.distributions.coordinates import Coordinates
from pymc_spde.distributions.field import is_field
from pymc_spde.inference.structure.linear_rules import operation_name
from pymc_spde.inference.structure.missing import missing_responses
from pymc_spde.inference.structure.model_graph import ModelGraph, Summand
from pymc_spde.inference.structure.predictors import SMALL, Walk, walk
from pymc_spde.inference.structure.summands import overlapping, sources_of
from pymc_spde.inference.structure.zero_sums import ZeroSum
from pymc_spde.interpreter import evaluate, untraced

# Each costs the search a few sweeps, and every warm start a copy of the sites.
_MAX_HYPERPARAMETERS = 200

_GAUSSIAN = {"NormalRV", "FlatRV", "MvNormalRV", "ZeroSumNormalRV", "RandomWalkRV", "CARRV"}
# Their log-densities have a corner or a pole at the centre, so curvature says nothing.
_PEAKED = {"LaplaceRV", "AsymmetricLaplaceRV", "CauchyRV"}
_SCALES = "it scales other latents"
_DENSE = "many observations depend on most of it; to centre a field, use zero_integral=True"


@dataclass
class Roles:
    """The free random variables by role, and the terms that hold them.

    ``others`` gives the reason for each, and ``example`` a starting value for each stand-in.
    """

    graph: ModelGraph
    latents: list[Variable]
    hyperparameters: list[Variable]
    others: dict[Variable, str]
    walk: Walk
    example: dict[Variable, Value]
    terms: list[Summand]

    def stand_ins(self) -> list[list[Variable]]:
        """List the stand-ins of the latents, of the hyperparameters and of the others."""
        groups = self.latents, self.hyperparameters, self.others
        return [[self.graph.stand_ins[rv] for rv in group] for group in groups]

    def columns(self) -> np.ndarray:
        """Find these latents' entries among the columns of the walk's maps."""
        maps = [self.walk.maps[latent] for latent in self.stand_ins()[0]]
        return np.concatenate([linear.terms[0].matrix.indices for linear in maps])

    def parts(self) -> list[Roles]:
        """Split into models that share no latent or hyperparameter.

        Each has both kinds if it can: whatever lacks one joins the first part that doesn't.
        """
        latents, hyper, _ = map(set, self.stand_ins())
        sources = sources_of([term.logp for term in self.terms], latents | hyper)
        sets = [sources.get(term.logp, frozenset()) for term in self.terms]
        sets += [frozenset([variable]) for variable in latents | hyper]
        members = [frozenset().union(*(sets[i] for i in group)) for group in overlapping(sets)]
        later = [found for found in members if found & latents and found & hyper][1:]
        first = frozenset(latents | hyper).difference(*later)
        return [
            replace(
                self,
                latents=[rv for rv in self.latents if self.graph.stand_ins[rv] in own],
                hyperparameters=[v for v in self.hyperparameters if self.graph.stand_ins[v] in own],
                terms=[t for t, s in zip(self.terms, sets) if (s & own if s else own is first)],  # noqa: B905
            )
            for own in [first, *later]
        ]

    def describe(self) -> list[str]:
        """Say which variable went where."""
        titles = "Gaussian latents", "Hyperparameters", "Missing responses"
        groups = zip(titles, (self.latents, self.hyperparameters, self.graph.missing), strict=True)
        lines = [f"{title}: {', '.join(rv.name for rv in rvs)}" for title, rvs in groups if rvs]
        return lines + [f"Left to PyMC's steps: {v.name} ({why})" for v, why in self.others.items()]


@untraced()
def assign_roles(
    model: pm.Model, point: Mapping[str, np.ndarray], allowed: Collection[Variable]
) -> Roles:
    """Give as many of the allowed variables as possible to the block sampler."""
    missing = missing_responses(model, allowed)
    free = [rv for rv in model.free_RVs if rv not in missing]
    others = {rv: why for rv in free if (why := _obstacle(model, rv, allowed))}
    in_precisions = _inside_precisions(model)
    others |= {rv: "it sets another field's precision" for rv in in_precisions if is_field(rv)}
    starts = {rv: point[model.rvs_to_values[rv].name] for rv in model.free_RVs}
    plain = [rv for rv in free if rv not in {*others, *in_precisions}]
    zero_sums = {rv: z for rv in plain if (z := ZeroSum.of(model, rv, np.shape(starts[rv])))}
    while True:
        fields = [rv for rv in free if is_field(rv) and rv not in others]
        graph = ModelGraph(model, fields, zero_sums, missing, point)
        values = starts | {rv: np.zeros(graph.stand_ins[rv].type.shape) for rv in fields}
        values |= {rv: evaluate(z.latent(pt.as_tensor(starts[rv]))) for rv, z in zero_sums.items()}
        example = {stand_in: values[rv] for rv, stand_in in graph.stand_ins.items()}
        sizes = {rv: int(np.size(example[v])) for rv, v in graph.stand_ins.items()}
        effects = [rv for rv in plain if rv not in others and _may_be_latent(model, rv, sizes[rv])]
        latents = [rv for rv in free if rv in fields or rv in effects]
        found, dropped = _keep_linear(graph, latents, example, sizes)
        large = [rv for rv, why in dropped.items() if sizes[rv] > SMALL and why != _SCALES]
        others |= {rv: why for rv, why in dropped.items() if rv in fields or rv in large}
        if not any(rv in fields or rv in zero_sums for rv in dropped):
            break
        zero_sums = {rv: z for rv, z in zero_sums.items() if rv not in dropped}

    latents = [rv for rv in latents if rv not in dropped]
    room = _MAX_HYPERPARAMETERS
    rest = [rv for rv in free if rv not in latents and rv not in others]
    for rv in sorted(rest, key=sizes.__getitem__):
        room -= sizes[rv]
        if room < 0:
            why = dropped.get(rv, "it is not Gaussian")
            others[rv] = f"{why}, and there can be only {_MAX_HYPERPARAMETERS} hyperparameters"
    hyperparameters = [rv for rv in free if rv not in latents and rv not in others]
    return Roles(graph, latents, hyperparameters, others, found, example, graph.terms)


def _obstacle(model: pm.Model, rv: Variable, allowed: Collection[Variable]) -> str | None:
    if rv not in allowed:
        return "it was not among the step's variables"
    if not rv.dtype.startswith("float"):
        return "it is discrete"
    if is_field(rv) and not isinstance(model.rvs_to_transforms[rv], Coordinates):
        op = rv.owner.op
        precision = op.family.precision(op.parameters(rv.owner.inputs))
        is_plain = precision.basis is None and precision.constraints is None
        if model.rvs_to_transforms[rv] is not None or not is_plain:
            return "it does not have its default transform"
    return None


def _inside_precisions(model: pm.Model) -> list[Variable]:
    given = [rv.owner.op.parameters(rv.owner.inputs) for rv in filter(is_field, model.free_RVs)]
    parameters = [value for named in given for name, value in named.items() if name != "mu"]
    found = set(ancestors(parameters, blockers=model.basic_RVs))
    return [rv for rv in model.free_RVs if rv in found]


def _may_be_latent(model: pm.Model, rv: Variable, size: int) -> bool:
    if model.rvs_to_transforms[rv] is not None and not zero_sum_axes(model, rv):
        return False
    kind = operation_name(rv.owner)
    return kind in _GAUSSIAN or (size > SMALL and kind not in _PEAKED)


def _keep_linear(
    graph: ModelGraph,
    candidates: list[Variable],
    example: dict[Variable, Value],
    sizes: Mapping[Variable, int],
) -> tuple[Walk, dict[Variable, str]]:
    """Drop candidates until the rest enter the log-density through predictors alone."""
    dropped: dict[Variable, str] = {}
    terms = [term.smooth for term in graph.terms if not term.is_field]

    def can_scale(group: frozenset[Variable]) -> bool:
        """Tell whether there is room among the hyperparameters. A large field is never one."""
        rvs = [latents[stand_in] for stand_in in group]
        size = sum(sizes[rv] for rv in rvs)
        rest = [n for rv, n in sizes.items() if rv not in latents.values()]
        has_room = size + sum(n for n in rest if n <= _MAX_HYPERPARAMETERS) <= _MAX_HYPERPARAMETERS
        return size <= SMALL or (has_room and not any(map(is_field, rvs)))

    while True:
        latents = {graph.stand_ins[rv]: rv for rv in candidates if rv not in dropped}
        found = walk(terms, list(latents), example, can_scale)
        reasons = dict.fromkeys(found.not_linear, _SCALES)
        reasons |= dict.fromkeys(found.too_dense, _DENSE)
        if not reasons:
            reasons = dict.fromkeys(_without_gradient(terms, list(latents)), "it has no gradient")
        if not reasons:
            return found, dropped
        dropped |= {latents[stand_in]: why for stand_in, why in reasons.items()}


def _without_gradient(terms: list[Variable], latents: list[Variable]) -> list[Variable]:
    total = pt.add(0.0, *[term.sum() for term in terms])

    def is_differentiable(variables: list[Variable]) -> bool:
        try:
            pt.grad(total, variables, disconnected_inputs="ignore")
        except (NotImplementedError, NullTypeGradError):
            return False
        return True

    return [] if is_differentiable(latents) else [v for v in latents if not is_differentiable([v])]
