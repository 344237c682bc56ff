"""Which predictors each value in a graph depends on, and which of them interact.

Patterns are carried forwards through the graph. Two predictors interact if some operation that is
not linear depends on both. From that follow the pattern of the curvature W, and whether a term
splits by observation.

A *total* is a sum over many transformed predictors that goes on into a likelihood. It would make
all of them interact, so it is counted as a predictor of its own.
"""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import CAReduce, Elemwise
from scipy import sparse

from pymc_spde.inference.structure.linear_map import LinearMap
from pymc_spde.inference.structure.linear_rules import (
    Context,
    is_linear,
    linear_map,
    operation_name,
    used_inputs,
)
from pymc_spde.interpreter import evaluate, is_constant, node_function

# A site's quadrature is a product rule, whose cost grows as a power of this.
MAX_SITE = 3
# Each predictor of a block costs a gradient, and the block's pattern is dense.
MAX_BLOCK, _MAX_LINKS = 512, 20_000_000


def degrees(terms: Sequence[Variable], predictors: Sequence[Variable]) -> dict[Variable, float]:
    """Find each variable's degree as a polynomial in the predictors, or infinity."""
    found = dict.fromkeys(predictors, 1.0)
    for node in toposort(terms, blockers=predictors):
        if not (given := [found[v] for v in used_inputs(node) if v in found]):
            continue
        name, degree = _pointwise_name(node), math.inf
        if is_linear(node, found):
            degree = max(given)
        elif name == "Mul":
            degree = sum(given)
        elif name == "Sqr" or (name == "Pow" and _is_two(node.inputs[1])):
            degree = 2 * given[0]
        found.update(dict.fromkeys(node.outputs, degree))
    return found


def _pointwise_name(node: Apply) -> str | None:
    return operation_name(node) if isinstance(node.op, Elemwise) else None


def _is_two(power: Variable) -> bool:
    return is_constant(power) and bool(np.all(evaluate(power) == 2))


class Dependence:
    """The structure of some terms in their predictors.

    Parameters
    ----------
    terms : list of tensors
    moving : dict
        For each predictor, which of its entries depend on the latents at all.
    context : Context
        Values for the predictors and parameters, away from any special point.

    Attributes
    ----------
    reads
        For each variable, a matrix with a row for each entry, and a column for each predictor's
        entry and then each total's.
    totals
        For each total, such a matrix for the sum that gives it.
    is_exact
        False if some interactions were too many to follow.
    """

    def __init__(
        self, terms: Sequence[Variable], moving: Mapping[Variable, np.ndarray], context: Context
    ) -> None:
        self._context, self._degrees = context, degrees(terms, list(moving))
        self.size, self.is_exact = 0, True
        self.totals: dict[Variable, sparse.csr_array] = {}
        self.reads: dict[Variable, sparse.csr_array] = {}
        self._pairs: dict[tuple[int, int], tuple[sparse.csr_array, sparse.csr_array]] = {}
        self._merging: set[Variable] = set()
        for predictor, mask in moving.items():
            self._add_columns(predictor, mask)
        self._n_predictors = self.size
        nodes = [n for n in toposort(terms, blockers=moving) if n.outputs[0] in self._degrees]
        self._transformed = self._inside_transforms(nodes)
        for node in nodes:
            self._visit(node)

    def _add_columns(self, variable: Variable, mask: np.ndarray) -> None:
        start, self.size = self.size, self.size + len(mask)
        entries = np.ones(np.count_nonzero(mask)), start + np.flatnonzero(mask)
        indptr = np.append(0, np.cumsum(mask))
        self.reads[variable] = sparse.csr_array((*entries, indptr), (len(mask), self.size))

    def _inside_transforms(self, nodes: list[Variable]) -> set[Variable]:
        """Find the variables on which some operation that is not linear depends."""
        found: set[Variable] = set()
        for node in reversed(nodes):
            if not is_linear(node, self._degrees) or found.intersection(node.outputs):
                found.update(node.inputs)
        return found

    def _wide(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Give a matrix the columns of the totals that were found after it."""
        if matrix.shape[1] < self.size:
            matrix.resize((matrix.shape[0], self.size))
        return matrix

    def _visit(self, node: Apply) -> None:
        inputs = [v for v in used_inputs(node) if v in self.reads]
        # A check that all values are valid ties them together, but only where it fails.
        if not inputs or (isinstance(node.op, CAReduce) and node.outputs[0].dtype == "bool"):
            return
        linear = is_linear(node, self._degrees)
        for output in node.outputs:
            parts = list(self._parts(node, inputs, output, linear))
            distinct = list({id(part): part for part in parts}.values())
            if not distinct:
                continue
            self.reads[output] = reads = sum(distinct[1:], distinct[0])
            if linear:
                self._note_sum(node, inputs, reads)
            elif getattr(output, "dtype", "").startswith("float"):
                is_product = _pointwise_name(node) == "Mul" and len(parts) == 2
                left, right = parts if is_product else (reads, reads)
                self._pairs[id(left), id(right)] = left, right

    def _note_sum(self, node: Apply, inputs: list[Variable], reads: sparse.csr_array) -> None:
        output, longest = node.outputs[0], _longest(reads)
        grows = longest > max(_longest(self.reads[v]) for v in inputs)
        merges = grows and not isinstance(node.op, Elemwise)
        if merges or self._merging.intersection(inputs):
            self._merging.add(output)
        is_total = merges and longest > MAX_SITE and output in self._transformed
        if is_total and self._degrees[output] > 1 and reads.indices.max() < self._n_predictors:
            self.totals[output] = reads
            self._add_columns(output, np.diff(reads.indptr) > 0)

    def _parts(
        self, node: Apply, inputs: list[Variable], output: Variable, linear: bool
    ) -> Iterator[sparse.csr_array]:
        """Yield what the output reads through each input."""
        context, shape = self._context, self.shape(output)
        if isinstance(node.op, Elemwise):
            for variable in inputs:
                reads, places = self._wide(self.reads[variable]), context.positions(variable)
                is_whole = places.shape == shape
                yield reads if is_whole else reads[np.broadcast_to(places, shape).ravel()]
            return
        if linear and (jacobian := self._jacobian(node, inputs)) is not None:
            yield jacobian @ sparse.vstack([self._wide(self.reads[v]) for v in inputs], "csr")
            return
        for variable in inputs:
            labels_in, labels_out = _blocks(node, variable, output, context)
            count = len(labels_in)
            members = sparse.csr_array((np.ones(count), (labels_in, np.arange(count))))
            by_block = members @ self._wide(self.reads[variable])
            if _longest(by_block) > MAX_BLOCK:
                self.is_exact = False
            else:
                yield by_block[labels_out]

    def _jacobian(self, node: Apply, inputs: list[Variable]) -> sparse.csr_array | None:
        """Return the pattern of a linear node's Jacobian in its inputs, side by side."""
        known = self._context
        bounds = np.cumsum([0, *(np.size(known.value(v)) for v in inputs)])
        runs = zip(inputs, bounds, np.diff(bounds), strict=False)
        maps = {v: LinearMap.of_slice(start, size, bounds[-1]) for v, start, size in runs}
        found = linear_map(node, Context(maps, known.varying, known.example))
        return None if found is None else found.pattern(bounds[-1])

    def links(self) -> sparse.csr_array | None:
        """Return the pattern of the Hessian, or None if it is too dense to follow."""
        pairs = self._pairs.values()
        work = sum(np.diff(a.indptr).astype(float) @ np.diff(b.indptr) for a, b in pairs)
        if work > _MAX_LINKS or any(_longest(m) > MAX_BLOCK for pair in pairs for m in pair):
            return None
        total = sparse.csr_array((self.size, self.size))
        for left, right in pairs:
            total += self._wide(left).T @ self._wide(right)
        return total + total.T

    def shape(self, variable: Variable) -> tuple[int, ...]:
        """Return a variable's shape."""
        return np.shape(self._context.value(variable))

    def pieces(self, term: Variable) -> list[Variable]:
        """Open the sums that end a term, and return the arrays that it is linear in."""
        if term not in self._merging:
            return [term] if term in self.reads else []
        found = (piece for v in used_inputs(term.owner) for piece in self.pieces(v))
        return list(dict.fromkeys(found))


def _longest(reads: sparse.csr_array) -> int:
    return int(np.diff(reads.indptr).max(initial=0))


def _blocks(
    node: Apply, variable: Variable, output: Variable, context: Context
) -> tuple[np.ndarray, ...]:
    """Label an unknown Op's input and output, so that an entry depends only on its own label's."""
    before, after = (np.asarray(context.value(v)) for v in (variable, output))
    axes, rng = range(before.ndim), np.random.default_rng(0)  # any irregular probes will do
    for mixed in [(), *[(axis,) for axis in reversed(axes)], tuple(axes[1:])]:
        kept = tuple(1 if axis in mixed else n for axis, n in enumerate(before.shape))
        labels = np.arange(math.prod(kept)).reshape(kept)
        reduced = labels.squeeze(mixed)
        if after.shape == before.shape or after.shape == kept:
            labels_out = np.broadcast_to(labels, after.shape)
        elif after.shape[: reduced.ndim] == reduced.shape:
            trailing = (1,) * (after.ndim - reduced.ndim)
            labels_out = np.broadcast_to(reduced.reshape(reduced.shape + trailing), after.shape)
        else:
            continue
        labels = np.broadcast_to(labels, before.shape)
        halves = [rng.permutation(reduced.size) % 2 == 0 for _ in range(3)]
        probes = [probe for half in halves for probe in (half, ~half)]
        changes = ((_changed(node, variable, output, p[labels], context), p) for p in probes)
        if not any(np.any(changed & ~probe[labels_out]) for changed, probe in changes):
            return labels.ravel(), labels_out.ravel()
    return np.zeros(before.size, int), np.zeros(after.size, int)


def _changed(
    node: Apply, variable: Variable, output: Variable, where: np.ndarray, context: Context
) -> np.ndarray | bool:
    value = np.asarray(context.value(variable))
    nudged = value.copy()
    where = where & np.isfinite(value)
    nudged[where] = value[where] + 0.01 * (np.abs(value[where]) + 0.01)
    inputs = [nudged if v is variable else context.value(v) for v in node.inputs]
    try:
        with np.errstate(all="ignore"):
            results = node_function(node)(*inputs)
    except (ValueError, np.linalg.LinAlgError):  # such as a matrix that is no longer symmetric
        return True
    result = results[output.index] if len(node.outputs) > 1 else results
    return ~np.isclose(result, context.value(output), rtol=1e-12, atol=0.0)
