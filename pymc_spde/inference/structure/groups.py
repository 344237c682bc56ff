"""Sort the terms that have predictors into groups, by how each can be approximated.

=========  ==========================================================  =======================
kind       terms                                                       approximation
=========  ==========================================================  =======================
SITES      sums over observations, each with up to three predictors    expectation propagation
COUPLED    anything else that is not quadratic                         Laplace's method
QUADRATIC  normal priors and normal likelihoods                        none is needed
=========  ==========================================================  =======================
"""

import enum
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_spde._compat import rewritten_copy
from pymc_spde._graph_types import Value
from pymc_spde.inference.structure.dependence import MAX_BLOCK, MAX_SITE, Dependence, degrees
from pymc_spde.inference.structure.design import Predictor
from pymc_spde.inference.structure.linear_rules import Context
from pymc_spde.inference.structure.packing import Packing
from pymc_spde.inference.structure.summands import overlapping
from pymc_spde.interpreter import dependents, gradients, rebuilt, simplified
from pymc_spde.linalg import Pattern
from pymc_spde.linalg.column_groups import column_groups


class Kind(enum.IntEnum):
    """How a group is approximated. Groups stand in η in this order."""

    SITES, COUPLED, QUADRATIC = range(3)


@dataclass(eq=False)
class Group:
    """Terms that are approximated together. Its entries are its predictors', then its totals'.

    Attributes
    ----------
    pattern
        The pattern of the curvature W. If not ``is_exact``, the rest is lumped onto the diagonal.
    pieces, remainder
        Arrays that add up to the terms, with a remainder that has no predictors.
    sites, owners
        For the kind SITES: a row of entries for each site, padded with the group's size, and the
        site of each entry of each piece, which is the number of sites if it has none.
    jacobian
        Which predictors each total depends on.
    gradient
        The gradient in each predictor and total, with the totals as inputs of their own.
    totals, pullback
        The totals, and the gradient in the predictors of their sum weighted by ``total_inputs``.
    """

    kind: Kind
    predictors: list[Predictor]
    pattern: Pattern
    is_exact: bool
    pieces: list[Variable]
    gradient: list[Variable]
    remainder: Variable = 0.0
    sites: np.ndarray = field(default_factory=lambda: np.empty((0, 0), int))
    owners: list[np.ndarray] = field(default_factory=list)
    jacobian: Pattern | None = None
    total_inputs: list[Variable] = field(default_factory=list)
    totals: list[Variable] = field(default_factory=list)
    pullback: list[Variable] = field(default_factory=list)

    @property
    def inputs(self) -> list[Variable]:
        """The stand-ins for the predictors."""
        return [predictor.stand_in for predictor in self.predictors]

    @property
    def packing(self) -> Packing:
        """The places of the predictors and totals among the entries."""
        return Packing(v.type.shape for v in self.inputs + self.total_inputs)


def grouped(
    terms: Sequence[Variable],
    predictors: Sequence[Sequence[Predictor]],
    example: Mapping[Variable, Value],
) -> list[Group]:
    """Group terms that are written in their predictors' stand-ins, given the parameters' values."""
    everything = list(dict.fromkeys(p for found in predictors for p in found))
    degree = degrees(terms, [predictor.stand_in for predictor in everything])
    quadratic = [i for i, term in enumerate(terms) if degree.get(term, 0) <= 2]
    rest = [i for i in range(len(terms)) if i not in quadratic]
    linked = overlapping([frozenset(predictors[i]) for i in rest])
    # Starting values are often special: a correlation of zero hides structure. Any others will do.
    rng = np.random.default_rng(0)
    known = dict(example) | {p.stand_in: p.example for p in everything}
    for variable, value in known.items():
        if variable.dtype.startswith("float"):
            nudge = rng.uniform(0.01, 0.1, np.shape(value))
            known[variable] = np.asarray(value + nudge, variable.dtype)
    context = Context({}, dependents(terms, example), known)
    groups = []
    for members in filter(None, [*([rest[i] for i in places] for places in linked), quadratic]):
        own = list(dict.fromkeys(p for i in members for p in predictors[i]))
        groups.append(_group([terms[i] for i in members], own, members is quadratic, context))
    return sorted(groups, key=lambda group: group.kind)


def _group(
    terms: list[Variable], predictors: list[Predictor], is_quadratic: bool, context: Context
) -> Group:
    dependence = Dependence(terms, {p.stand_in: p.moving for p in predictors}, context)
    links, diagonal = dependence.links(), sparse.eye_array(dependence.size)
    is_exact = dependence.is_exact and links is not None
    if links is not None and column_groups(Pattern.of(links)).max(initial=0) >= MAX_BLOCK:
        links, is_exact = None, False
    inputs, total = [p.stand_in for p in predictors], _sum(terms)
    if is_quadratic and is_exact:
        gradient = gradients(total, inputs)
        return Group(Kind.QUADRATIC, predictors, Pattern.of(links), True, [total], gradient)

    pattern = Pattern.of(diagonal if links is None else links + diagonal)
    fresh = [pt.tensor(dtype=t.dtype, shape=np.shape(context.value(t))) for t in dependence.totals]
    (cut,) = rebuilt([total], dict(zip(dependence.totals, fresh, strict=True)))
    gradient = _gradients(cut, inputs + fresh)
    group = Group(Kind.COUPLED, predictors, pattern, is_exact, [total], gradient)
    if fresh:
        count = sum(len(p.moving) for p in predictors)
        group.total_inputs, group.totals = fresh, list(dependence.totals)
        reads = [matrix[:, :count] for matrix in dependence.totals.values()]
        group.jacobian = Pattern.of(sparse.vstack(reads))
        weighted = _sum([a * b for a, b in zip(fresh, group.totals, strict=True)])
        group.pullback = _gradients(weighted, inputs)
    elif is_exact:
        _find_sites(group, total, terms, dependence)
    return group


def _find_sites(
    group: Group, total: Variable, terms: list[Variable], dependence: Dependence
) -> None:
    """Make the group one of sites, if its pieces link only a few entries each."""
    pieces = list(dict.fromkeys(piece for term in terms for piece in dependence.pieces(term)))
    if not pieces:
        return
    reads = [dependence.reads[piece] for piece in pieces]
    stacked = sparse.vstack(reads, format="csr")
    if np.diff(stacked.indptr).max(initial=0) > MAX_SITE or not stacked.nnz:
        return
    used = np.unique(stacked.indices)
    component = connected_components(stacked.T @ stacked, directed=False)[1][used]
    _, label, lengths = np.unique(component, return_inverse=True, return_counts=True)
    if lengths.max() > MAX_SITE:
        return
    size, order = dependence.size, np.argsort(label, kind="stable")
    group.kind, group.sites = Kind.SITES, np.full((len(lengths), lengths.max()), size)
    place = np.arange(len(used)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    group.sites[label[order], place] = used[order]
    members = sparse.csr_array((np.ones(len(used)), (label, used)), (len(lengths), size))
    group.pattern = Pattern.of(members.T @ members + sparse.eye_array(size))
    site_of = np.full(size + 1, len(lengths))
    site_of[used] = label
    for matrix in reads:
        first = np.append(matrix.indices, size)[matrix.indptr[:-1]]
        group.owners.append(site_of[np.where(np.diff(matrix.indptr), first, size)])

    if set(pieces) == set(terms) and len(pieces) == len(terms):
        group.pieces = pieces
        return
    shapes = [dependence.shape(piece) for piece in pieces]
    fresh = [pt.tensor(dtype=p.dtype, shape=s) for p, s in zip(pieces, shapes, strict=True)]
    (linear,) = rebuilt([total], dict(zip(pieces, fresh, strict=True)))
    weights = pt.grad(linear, fresh, disconnected_inputs="ignore", return_disconnected="zero")
    zeros = {v: pt.zeros(v.type.shape, v.dtype) for v in fresh + group.inputs}
    group.remainder, *weights = rebuilt([linear, *weights], zeros)
    pairs = zip(weights, pieces, strict=True)
    group.pieces = [pt.switch(pt.eq(weight, 0), 0.0, weight * piece) for weight, piece in pairs]


def _sum(terms: list[Variable]) -> Variable:
    return pt.add(np.float64(0.0), *[term.sum() for term in terms])


def _stabilised(outputs: Sequence[Variable]) -> list[Variable]:
    return rewritten_copy(outputs, ("canonicalize", "stabilize"), exclude=("local_view_op",))


def _gradients(total: Variable, inputs: list[Variable]) -> list[Variable]:
    """Stabilise first, since the gradient of, say, log(sigmoid(η)) can no longer be mended."""
    with pytensor.config.change_flags(cxx=""), np.errstate(all="ignore"):
        (total,) = simplified([total], _stabilised)
    return gradients(total, inputs)
