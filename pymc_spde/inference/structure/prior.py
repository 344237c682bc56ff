"""Q, the precision of all the fields together. Other latents' priors are terms with predictors.

For a Cholesky factor, Q is assembled. For the iterative solver, fields that have time stay as their
factors in time and in space, and only the others are assembled.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from pymc_spde._runtime.jit import Array, Arrays, kernel
from pymc_spde._runtime.memory import require_memory
from pymc_spde.distributions.field import is_field
from pymc_spde.inference.structure.packing import Packing
from pymc_spde.inference.structure.roles import Roles
from pymc_spde.linalg import Pattern
from pymc_spde.linalg.products import dot, rows_dot, sampled_outer, structure, writable
from pymc_spde.ops.matrix import SparseMatrix
from pymc_spde.precision.base import KroneckerSum, Precision
from pymc_spde.precision.product import Kronecker, White

# For each constraint and latent: a Gaussian holds a few dense rows for each constraint.
CONSTRAINT_BYTES = 4 * 8.0


@dataclass(frozen=True)
class Extent:
    """The times that a model's largest fields share, and those fields' latents at each."""

    times: int
    width: int


@dataclass(frozen=True, eq=False)
class TimedField:
    """A field's place in x, as copies × times × nodes, and its terms' patterns in those two."""

    place: slice
    shape: tuple[int, int, int]
    terms: list[tuple[Pattern, Pattern]]

    def states(self, x: np.ndarray) -> np.ndarray:
        """Pick the field out of x, or out of rows of them, as a row for each time and one copy."""
        by_copy = x[..., self.place].reshape(-1, *self.shape).swapaxes(1, 2)
        return np.ascontiguousarray(by_copy).reshape(*x.shape[:-1], self.shape[1], -1)


class Prior:
    """The patterns of Q, and the graph of its values.

    Parameters
    ----------
    roles : Roles
    x : Packing
    keeps_factors : callable
        Says whether fields of some extent stay as factors. It gets None if no field has time.

    Attributes
    ----------
    pattern
        That of the assembled part.
    timed
        The fields that stay as factors. If there are any, the values go on with each term's in time
        and in space, and end with log|Q|.
    is_effect
        Which latents are in no field.
    constraints
        Rows G, such that x is conditioned on Gx = 0. None if there are none.
    """

    def __init__(
        self, roles: Roles, x: Packing, keeps_factors: Callable[[Extent | None], bool]
    ) -> None:
        precisions, sizes = list(_precisions(roles, x)), np.diff(x.bounds).tolist()
        self.is_effect = np.repeat([precision is None for precision in precisions], sizes)
        self.constraints = _constraints(roles, precisions, sizes)
        sums = _with_common_times(precisions)
        times = next((own.terms[0][0].n for own in sums.values()), 0)
        if not keeps_factors(Extent(times, sum(sizes[i] for i in sums) // times) if sums else None):
            sums = {}
        blocks = [
            SparseMatrix.from_scipy(sparse.csr_array((size, size)))
            if precision is None or number in sums
            else precision.matrix
            for number, (precision, size) in enumerate(zip(precisions, sizes, strict=True))
        ]
        assembled = SparseMatrix.block_diagonal(blocks)
        self.pattern, self.values, self.timed = assembled.pattern, assembled.values, []
        factors = [assembled]
        for number, own in sums.items():
            terms = [(t, s if own.across is None else own.across.kron(s)) for t, s in own.terms]
            shape = 1 if own.across is None else own.across.n, times, own.terms[0][1].n
            patterns = [(time.pattern, space.pattern) for time, space in terms]
            self.timed.append(TimedField(x.slices[number], shape, patterns))
            factors += [matrix for term in terms for matrix in term]
        self._packing = Packing((matrix.pattern.nnz,) for matrix in factors)
        if sums:
            logdet = pt.add(
                *[precision.logdet for precision in precisions if precision is not None]
            )
            self.values = pt.concatenate([*(matrix.values for matrix in factors), logdet[None]])

    def split(self, values: np.ndarray) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
        """Return the values of the assembled part, and those of each term in time and in space."""
        assembled, *factors = self._packing.split(values)
        return assembled, list(zip(factors[::2], factors[1::2], strict=True))

    def dot(self, values: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return Qx."""
        if not self.timed:
            return dot(self.pattern, values, x)
        result = dot(self.pattern, self.split(values)[0], x)
        for field, time, space, in_space in self._terms(values):
            pulled = time @ rows_dot(in_space, field.states(x), *structure(space))
            copies, times, nodes = field.shape
            result[field.place] += pulled.reshape(times, copies, nodes).swapaxes(0, 1).ravel()
        return result

    def pull_back(self, values: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """Return the gradient of the sum of xᵀQx over some rows x, in the matrices' values."""
        parts = [sampled_outer(draws, draws, *structure(self.pattern))]
        for field, time, space, in_space in self._terms(values):
            by_time, by_space = np.zeros(time.nnz), np.zeros(space.nnz)
            in_time = *(i.astype(np.uint32) for i in time.tocoo().coords), time.data, by_time
            in_nodes, scratch = (
                (*structure(space)[:2], in_space, by_space),
                np.empty((2, field.shape[1])),
            )
            for draw in draws:
                series = np.ascontiguousarray(field.states(draw).T)
                _add_pulled_back(in_time, in_nodes, series, *scratch)
            parts += [by_time, by_space]
        return np.concatenate(parts)

    def _terms(
        self, values: np.ndarray
    ) -> Iterator[tuple[TimedField, sparse.csr_array, Pattern, np.ndarray]]:
        terms = ((field, *term) for field in self.timed for term in field.terms)
        for (field, time, space), (in_time, in_space) in zip(
            terms, self.split(values)[1], strict=True
        ):
            yield field, time.matrix(in_time), space, writable(in_space)


@kernel
def _add_pulled_back(
    time: Arrays, space: Arrays, series: Array, mixed: Array, pulled: Array
) -> None:
    """Add the gradients of xᵀ(time ⊗ space)x to the last array of each. x has a row per node."""
    (rows, columns, in_time, by_time), (start, neighbour, in_space, by_space) = time, space
    for i in range(len(series)):
        for t in range(len(mixed)):
            mixed[t], pulled[t] = 0.0, 0.0
        for p in range(len(rows)):
            mixed[rows[p]] += in_time[p] * series[i, columns[p]]
        for p in range(start[i], start[i + 1]):
            other, scale, total = series[neighbour[p]], in_space[p], 0.0
            for t in range(len(mixed)):
                pulled[t] += scale * other[t]
                total += mixed[t] * other[t]
            by_space[p] += total
        for p in range(len(rows)):
            by_time[p] += series[i, rows[p]] * pulled[columns[p]]


def _precisions(roles: Roles, x: Packing) -> Iterator[Precision | None]:
    """Yield each latent variable's precision, if it is a field."""
    for rv, shape in zip(roles.latents, x.shapes, strict=True):
        if not is_field(rv):
            yield None
            continue
        given = rv.owner.op.parameters(rv.owner.inputs)
        parameters = dict(zip(given, roles.graph.expressed(list(given.values())), strict=True))
        precision = rv.owner.op.family.precision(parameters)
        yield Kronecker(White(math.prod(shape[:-1])), precision) if len(shape) > 1 else precision


def _constraints(
    roles: Roles, precisions: list[Precision | None], sizes: list[int]
) -> sparse.csr_array | None:
    blocks, zero_sums = [], roles.graph.zero_sums
    for rv, precision, size in zip(roles.latents, precisions, sizes, strict=True):
        rows = zero_sums[rv].constraints() if rv in zero_sums else None
        rows = rows if precision is None else precision.constraints
        blocks.append(sparse.csr_array((0, size)) if rows is None else rows)
    stacked = sparse.block_diag(blocks, format="csr")
    require_memory(
        CONSTRAINT_BYTES * float(np.prod(stacked.shape, dtype=float)),
        f"{stacked.shape[0]:,} constraints on {stacked.shape[1]:,} latents",
        "A field over a Smooth or an ICAR has one for each of its nodes. Take it over a "
        "Matern.dist, a Leroux.dist or an AR1, which have none, or use fewer nodes.",
    )
    return stacked if stacked.shape[0] else None


def _with_common_times(precisions: list[Precision | None]) -> dict[int, KroneckerSum]:
    """Pick, by their numbers, the fields with the count of times that has the most latents."""
    by_times, sizes = dict[int, dict[int, KroneckerSum]](), dict[int, int]()
    for number, precision in enumerate(precisions):
        if precision is not None and (own := precision.kronecker_sum) is not None:
            times = own.terms[0][0].n
            by_times.setdefault(times, {})[number] = own
            sizes[times] = sizes.get(times, 0) + precision.size
    several = [times for times in sizes if times > 1]
    return by_times[max(several, key=sizes.__getitem__)] if several else {}
