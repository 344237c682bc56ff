"""A model as Gaussian latents x, predictors η = Ax + b and hyperparameters θ, in NumPy."""

import itertools
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import LogTransform
from pytensor.graph import Variable
from scipy import sparse

from pymc_spde._graph_types import Value
from pymc_spde.inference.structure.design import Design, Predictor
from pymc_spde.inference.structure.groups import Group, Kind, grouped
from pymc_spde.inference.structure.linear_map import LinearMap
from pymc_spde.inference.structure.packing import Packing
from pymc_spde.inference.structure.prior import Extent, Prior
from pymc_spde.inference.structure.programs import Arrays, Terms, gradient_program, is_real
from pymc_spde.inference.structure.roles import Roles
from pymc_spde.interpreter import (
    Program,
    conditional_variables,
    evaluate,
    rebuilt,
    shared_stage,
    simplified,
    untraced,
)
from pymc_spde.linalg import NotPositiveDefiniteError, Pattern, factorize

# Rounding can leave a singular matrix with a pivot of this share of its diagonal.
_SINGULAR = 1e-13
_GROUP_GRAPHS = ("pieces", "gradient", "totals", "pullback")

Key = TypeVar("Key", bound=Hashable)
# Says whether to solve iteratively, given the fields' extent and whether any terms are coupled.
SolverChoice = Callable[[Extent | None, bool], bool]


@dataclass(frozen=True, eq=False)
class Stage:
    """All that depends on θ and not on x, or a gradient in each of those things.

    ``prior`` holds the values of Q, ``offset`` is b, ``factors`` give A, and ``shared`` is what
    the functions of x and η take.
    """

    prior: np.ndarray
    offset: np.ndarray
    factors: Arrays
    shared: Arrays


class LatentModel:
    """The functions that every approximation and sampler works with.

    Attributes
    ----------
    x, theta
        The places of the model's variables in the two vectors.
    groups
        The terms that have predictors. The fields' priors are not among them: they make up Q.
    prior
        Q. It keeps the factors of space-time fields if the solver ``is_iterative``.
    """

    @untraced()
    def __init__(self, roles: Roles, is_iterative: SolverChoice = lambda *_: False) -> None:
        graph, example = roles.graph, roles.example
        self.roles = roles
        latents, hyper, others = self.inputs = roles.stand_ins()
        self.x, self.theta = (Packing(v.type.shape for v in vs) for vs in (latents, hyper))
        self.start = self.theta.join([example[v] for v in hyper])
        self.start_x = self.x.join([example[v] for v in latents])
        flags = [np.full(v.type.shape, v.tag.transform is not None) for v in hyper]
        self.is_transformed = self.theta.join(flags).astype(bool)
        self.is_logarithm = [isinstance(v.tag.transform, LogTransform) for v in hyper]

        # Latents remain in these graphs for their shapes alone, as do another part's variables.
        zeros = {v: pt.zeros(v.type.shape, v.dtype) for v in graph.stand_ins.values()}
        unused = {v: zero for v, zero in zeros.items() if v not in latents + hyper + others}
        zeros = unused | {v: zeros[v] for v in latents}
        groups = self._groups(zeros)
        is_coupled = any(group.kind == Kind.COUPLED for group in groups)
        self.prior = Prior(roles, self.x, lambda extent: is_iterative(extent, is_coupled))
        self.constraints = self.prior.constraints
        self._lay_out(groups)
        self._make_programs(groups, unused, zeros)
        self.is_gaussian = all(group.kind == Kind.QUADRATIC for group in groups)
        self.is_exact = all(group.is_exact for group in groups)

    def _lay_out(self, groups: list[Group]) -> None:
        """Give each group its rows of A and b: its predictors', then empty ones for its totals."""
        maps: list[LinearMap | int] = []
        has_offset = [np.empty(0, bool)]
        for group in groups:
            n_totals = 0 if group.jacobian is None else group.jacobian.shape[0]
            maps += [*(predictor.linear for predictor in group.predictors), n_totals]
            has_offset.append(np.arange(group.packing.size) < group.packing.size - n_totals)
        self.design = Design(maps, self.roles.columns())
        self._offsets = Packing(p.example.shape for group in groups for p in group.predictors)
        self._offset_rows = np.flatnonzero(np.concatenate(has_offset))

    def _make_programs(
        self,
        groups: list[Group],
        unused: dict[Variable, Variable],
        zeros: dict[Variable, Variable],
    ) -> None:
        """Split the work into an early program, of θ alone, and late ones that take its results."""
        roles, (latents, hyper, others) = self.roles, self.inputs
        direct = [t.smooth.sum() for t in roles.terms if not roles.walk.predictors.get(t.smooth)]
        direct += [pt.as_tensor(group.remainder) for group in groups]
        own = [t for t in roles.terms if not t.is_field and not roles.walk.predictors.get(t.smooth)]
        graphs = _simplified_together(
            groups,
            hyperprior=rebuilt([term.logp.sum() for term in own], zeros),
            logp=rebuilt([term.logp.sum() for term in roles.terms], unused),
            direct=rebuilt(direct, unused),
            prior=rebuilt([self.prior.values], zeros),
            offsets=[predictor.offset for group in groups for predictor in group.predictors],
            factors=rebuilt(self.design.factors, zeros),
        )
        for name in ("logp", "direct"):  # apart until now, as only some terms are delicate
            graphs[name] = [pt.add(np.float64(0.0), *graphs[name])]
        late = [v for group in groups for name in _GROUP_GRAPHS for v in getattr(group, name)]
        cuts = [v for group in groups for v in group.inputs + group.total_inputs]
        late = graphs["logp"] + late
        # What only a branch needs must wait until that branch is taken.
        shared = shared_stage(late, latents + cuts + conditional_variables(late))
        self._stage = {name: graphs[name] for name in ("prior", "offsets", "factors")}
        self._stage["shared"], self._direct = shared, graphs["direct"]
        self._early = Program(hyper + others, _flat(self._stage))
        self._logp = Program(shared + latents, graphs["logp"])
        self._hyperprior = Program(hyper + others, graphs["hyperprior"])
        starts = itertools.accumulate((group.packing.size for group in groups), initial=0)
        self.groups = [Terms(g, shared, start) for g, start in zip(groups, starts, strict=False)]

    def _groups(self, zeros: dict[Variable, Variable]) -> list[Group]:
        """Write the terms in stand-ins for their predictors, and group them."""
        walk, known = self.roles.walk, dict(self.roles.example)
        terms = [t.smooth for t in self.roles.terms if walk.predictors.get(t.smooth)]
        predictors, replacements = {}, dict(zeros)
        for variable in dict.fromkeys(p for term in terms for p in walk.predictors[term]):
            value, linear = np.asarray(evaluate(variable, known)), walk.maps[variable]
            stand_in = replacements[variable] = pt.tensor(dtype=variable.dtype, shape=value.shape)
            (offset,) = rebuilt([variable], zeros)
            # An infinite offset, such as the logarithm of no effort, stays inside the terms.
            if (is_infinite := np.isinf(value)).any():
                replacements[variable] = pt.switch(is_infinite, value, stand_in)
                offset, value = pt.switch(is_infinite, 0.0, offset), np.where(is_infinite, 0, value)
                linear = linear.gathered(np.where(is_infinite.ravel(), -1, np.arange(value.size)))
            moving = sum(np.diff(term.matrix.indptr) for term in linear.terms) > 0
            predictors[variable] = Predictor(stand_in, linear, offset, value, np.asarray(moving))
        by_term = [[predictors[p] for p in walk.predictors[term]] for term in terms]
        parameters = {v: known[v] for v in self.inputs[1] + self.inputs[2]}
        return grouped(rebuilt(terms, replacements), by_term, parameters)

    def stage(self, theta: np.ndarray, others: Arrays = ()) -> Stage:
        """Compute all that depends on the hyperparameters and the other variables alone."""
        found = _regrouped(self._early(*self.theta.split(theta), *others), self._stage)
        offset = np.zeros(self.design.pattern.shape[0])
        offset[self._offset_rows] = self._offsets.join(found["offsets"])
        return Stage(found["prior"][0], offset, found["factors"], found["shared"])

    def has_collinear_flats(self, theta: np.ndarray, others: Arrays) -> bool:
        """Tell whether effects with flat priors can change with no change of the predictors."""
        kinds = [type(rv.owner.op).__name__ == "FlatRV" for rv in self.roles.latents]
        is_flat = np.repeat(kinds, np.diff(self.x.bounds))
        if not is_flat.any():
            return False
        values = self.design.at(self.stage(theta, others).factors)[0]
        columns = self.design.pattern.matrix(values)[:, np.flatnonzero(is_flat)]
        gram = sparse.csr_array(columns.T @ columns)
        try:
            if not gram.diagonal().all():
                return True
            factor = factorize(*Pattern.split(gram))
        except NotPositiveDefiniteError:
            return True
        pivots = factor.values[factor.layout.diagonal] ** 2
        return bool(np.any(pivots < _SINGULAR * gram.diagonal()[factor.layout.order]))

    def logp(self, stage: Stage, x: np.ndarray) -> float:
        """Return the model's own log-density, or −inf."""
        value = float(self._logp(*stage.shared, *self.x.split(x))[0])
        return value if value < np.inf else -np.inf

    def hyperprior(self, theta: np.ndarray, others: Arrays = ()) -> float:
        """Return the terms of the log-density that hold no latent."""
        return float(sum(self._hyperprior(*self.theta.split(theta), *others)))

    @cached_property
    def _direct_program(self) -> Program:
        return Program(list(itertools.chain(*self.inputs)), self._direct)

    def direct_logp(self, theta: np.ndarray, x: np.ndarray, others: Arrays) -> float:
        """Return the part of the log-density that is in no group's pieces."""
        return float(self._direct_program(*self.x.split(x), *self.theta.split(theta), *others)[0])

    @cached_property
    def _weighted(self) -> tuple[list[int], Program | None]:
        used = {i for group in self.groups for i in group.parameters}
        outputs = _flat(self._stage | {"shared": [self._stage["shared"][i] for i in sorted(used)]})
        weights = [output.type() for output in outputs]
        pairs = zip(weights, outputs, strict=True)
        total = pt.add(*self._direct, *[(w * v).sum() for w, v in pairs if is_real(v)])
        inputs = [*itertools.chain(*self.inputs), *weights]
        return sorted(used), gradient_program(inputs, total, self.inputs[1])

    def pull_back(
        self, theta: np.ndarray, x: np.ndarray, others: Arrays, weights: Stage
    ) -> np.ndarray | None:
        """Return the gradient in θ of ``direct_logp`` plus the weighted stage, or None."""
        used, program = self._weighted
        if program is None:
            return None
        offsets = self._offsets.split(weights.offset[self._offset_rows])
        given = [weights.prior, *offsets, *weights.factors, *(weights.shared[i] for i in used)]
        return self.theta.join(program(*self.x.split(x), *self.theta.split(theta), *others, *given))


def _flat(lists: Mapping[Key, Sequence[Variable]]) -> list[Variable]:
    return list(itertools.chain(*lists.values()))


def _regrouped(
    values: Sequence[Value], like: Mapping[Key, Sequence[Variable]]
) -> dict[Key, list[Value]]:
    """Undo ``_flat``."""
    remaining = iter(values)
    return {key: list(itertools.islice(remaining, len(part))) for key, part in like.items()}


def _simplified_together(
    groups: list[Group], **others: list[Variable]
) -> dict[str, list[Variable]]:
    """Simplify the groups' graphs, in place, along with others, so that they share their work."""
    places = list(itertools.product(groups, _GROUP_GRAPHS))
    lists: dict[Hashable, list[Variable]] = dict(others.items())
    lists |= {place: getattr(*place) for place in places}
    lists = _regrouped(simplified(_flat(lists)), lists)
    for place in places:
        setattr(*place, lists[place])
    return {name: lists[name] for name in others}
