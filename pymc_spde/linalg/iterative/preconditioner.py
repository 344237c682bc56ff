"""G, for which GGᵀ is near H⁻¹, and whose determinant is known. The notation is ``system``'s.

Eliminating one time after another leaves a dense matrix for each slice, which is why the whole
factor is so large. Without data those matrices are sparse: for an autoregression, each is a
multiple of the precision in space. So G takes the prior's, and adds each time's own data. It is
exact where the data say nothing and where they say everything, and between those its error is
bounded by the correlation in time alone, whatever the mesh and the design.

Static unknowns, such as a spatial field, trade off against what is the same at all times. So G
takes out of its draw y all that the coarse space V can explain, and draws that part anew, exactly.
With VᵀHV = CCᵀ, and C₁ the factor of its first block:

    G z = y + V C⁻ᵀ(g − C⁻¹VᵀHy), where g is C₁⁻¹ times the first block of VᵀHy, then the static z.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymc_spde._runtime.workers import in_threads
from pymc_spde.linalg.iterative import recursion
from pymc_spde.linalg.iterative.lanczos import Operator
from pymc_spde.linalg.iterative.lanes import empty, zeros
from pymc_spde.linalg.iterative.packed import Packer, backward, forward
from pymc_spde.linalg.iterative.system import System
from pymc_spde.linalg.products import multiply, writable


@dataclass(frozen=True, eq=False)
class Values:
    """The values on a system's patterns: of each term in time and in space, and of P, A and B.

    ``is_standard`` marks unknowns that these leave out, and that get a one on H's diagonal.
    """

    terms: Sequence[tuple[np.ndarray, np.ndarray]]
    static: np.ndarray
    design: np.ndarray
    weighted: np.ndarray
    is_standard: np.ndarray | None = None


class _Triangle:
    """One factor in double precision, whose solves keep the order of a block's rows."""

    def __init__(self, packer: Packer, values: np.ndarray) -> None:
        self._packer, self._packed = packer, np.empty(packer.size)
        self.logdet = float(np.log(packer.factorize(values, self._packed)).sum())

    def solve(self, b: np.ndarray, is_transposed: bool = False) -> np.ndarray:
        x = b.take(self._packer.order, axis=0)
        (backward if is_transposed else forward)(self._packer.groups, self._packed, x)
        return x.take(self._packer.rank, axis=0)


class Preconditioner:
    """G, on blocks. Any number of threads can share one.

    Attributes
    ----------
    logdet
        log|(GGᵀ)⁻¹|.
    magnification
        Roughly the error of Gz in H's norm, for each unknown, over the relative error of rounding.
    """

    def __init__(self, system: System, values: Values, threads: int = 1) -> None:
        self.system, self._timed = system, system.times * system.width
        pairs = zip(system.terms, values.terms, strict=True)
        in_time = [term.time.matrix(writable(time)) for term, (time, _) in pairs]
        diagonal = np.array([matrix.diagonal() for matrix in in_time])
        below = np.array([np.pad(matrix.diagonal(-1), 1) for matrix in in_time])
        in_space = np.concatenate([space for _, space in values.terms])[system.term_order]
        self._terms = system.term_bounds, system.term_columns, in_space, diagonal, below
        left, right = system.design.indptr.view(np.uint32), system.weighted.indptr.view(np.uint32)
        self._design = left, system.design_columns, writable(values.design)
        self._coarse_design = left, system.design_coarse, self._design[2]
        self._weighted = right, system.weighted_columns, writable(values.weighted)
        sources = system.sources[: self._timed]
        self._standard = np.empty(0, int)
        if values.is_standard is not None:
            self._standard = np.flatnonzero(values.is_standard[sources] & (sources >= 0))
        self._factorize_slices(values, _eliminated(system, values, diagonal, below), threads)
        if system.has_statics:
            coarse = _coarse_values(system, values, in_time)
            self._whole = _Triangle(system.whole, coarse)
            self._levels = _Triangle(system.levels, coarse[system.level_entries])
            self.logdet += 2 * (self._whole.logdet - self._levels.logdet)

    def _factorize_slices(self, values: Values, scales: np.ndarray, threads: int) -> None:
        """Factorise each slice. Equal slices share a factor."""
        system, (flipped, order) = self.system, self.system.design.transposed
        own = multiply(flipped, values.design[order], system.weighted, values.weighted, system.own)
        data = np.split(own[system.own_entries], system.own_bounds[1:-1])
        places = np.split(system.own_places, system.own_bounds[1:-1])
        which, known, is_alone = np.empty(system.times, int), dict[bytes, int](), system.places < 0
        if values.is_standard is not None:
            is_alone |= values.is_standard[system.places]
        for time, used in enumerate(map(np.flatnonzero, data)):
            key = scales[:, time].astype(np.float32).tobytes() + is_alone[time].tobytes()
            key += data[time][used].tobytes() + places[time][used].tobytes()
            which[time] = known.setdefault(key, len(known))
        factors = np.empty((len(known), system.slices.size), np.float32)

        def factorize(time: int) -> tuple[float, float]:
            entries = np.zeros(system.pattern.nnz)
            entries[places[time]], entries[system.diagonal[is_alone[time]]] = data[time], 1.0
            terms = zip(scales[:, time], system.term_places, values.terms, strict=True)
            for share, where, (_, space) in terms:
                entries[where] += share * space
            pivots = system.slices.factorize(entries, factors[which[time]])
            # The smallest pivot is one over the largest standard deviation, or near it.
            return np.log(pivots).sum(), np.sqrt(np.mean(pivots**2)) / pivots.min()

        firsts = np.unique(which, return_index=True)[1].tolist()
        logdets, ratios = np.transpose(in_threads(factorize, firsts, threads))
        self._slices = system.slices.groups, factors, which, self._terms
        self.logdet, self.magnification = 2 * float(logdets[which].sum()), float(ratios.max())

    def times(self, z: np.ndarray) -> np.ndarray:
        """Return Gz."""
        y = self._simulated(z, empty(len(z), z))
        if self.system.has_statics:
            pull, width = self._coarse_product(y), self.system.width
            white = np.concatenate([self._levels.solve(pull[:width]), z[self._timed :]])
            change = self._whole.solve(white - self._whole.solve(pull), True)
            recursion.add_gathered(self.system.coarse, change, y)
        return y

    def transposed_times(self, b: np.ndarray) -> np.ndarray:
        """Overwrite b with Gᵀb, and return it."""
        system, y = self.system, zeros(len(b), b)
        white = zeros(system.coarse_size, b, float)
        if system.has_statics:
            recursion.add_scattered(system.coarse, b, white)
            white = self._whole.solve(white)
            change = -self._whole.solve(white, True)
            change[: system.width] += self._levels.solve(white[: system.width], True)
            recursion.add_gathered(system.coarse, change, y)
        self._pull_back(y, b)
        b[self._timed :] = white[system.width :]
        return b

    def operator(self, like: np.ndarray) -> Operator:
        """Return T = GᵀHG, with room of its own. On the static unknowns it is the identity."""
        system, y = self.system, empty(len(like), like)

        def apply(z: np.ndarray, result: np.ndarray) -> None:
            self._simulated(z, y)
            if system.has_statics:
                pull = self._coarse_product(y)
                change = -self._whole.solve(self._whole.solve(pull), True)
                change[: system.width] += self._levels.solve(
                    self._levels.solve(pull[: system.width]), True
                )
                recursion.add_gathered(system.coarse, change, y)
            result.fill(0.0)
            self._pull_back(y, result)
            result[self._timed :] = z[self._timed :]

        return apply

    def _simulated(self, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        recursion.simulate(*self._slices, z, y)
        y[self._timed :] = 0.0
        return y

    def _coarse_product(self, y: np.ndarray) -> np.ndarray:
        """Return VᵀHy, for a y with no static part."""
        system, total = self.system, zeros(self.system.coarse_size, y, float)
        recursion.add_sum_over_time(self._terms, y, total, empty(system.width, y, float))
        recursion.add_outer_products(system.rows, self._coarse_design, self._weighted, y, total)
        np.add.at(total, system.coarse[self._standard], y[self._standard])
        return total

    def _pull_back(self, y: np.ndarray, b: np.ndarray) -> None:
        """Overwrite b's slices with the transposed recursion of b + Hy."""
        recursion.add_outer_products(self.system.rows, self._design, self._weighted, y, b)
        b[self._standard] += y[self._standard]
        recursion.simulate_transposed(*self._slices, y, b, empty(2 * self.system.width, y))


def _eliminated(
    system: System, values: Values, diagonal: np.ndarray, below: np.ndarray
) -> np.ndarray:
    """Return each term's share of each slice, once the later times are eliminated from Q.

    What elimination subtracts, EP⁻¹E, is replaced by its tangent 2βE − β²P, which can only leave
    more. For a single term, β = E/P makes that exact. With several, each wave in space has a ratio
    of its own, and β lies between the smoothest wave's and zero, where the extremes err alike.
    """
    shares, offsets = diagonal.copy(), np.array([term.offset for term in system.terms])
    for terms in (np.flatnonzero(offsets == offset) for offset in np.unique(offsets)):
        weights = [values.terms[k][1].sum() for k in terms.tolist()] if len(terms) > 1 else [1.0]
        own, links = (np.dot(np.abs(weights), part[terms]) for part in (diagonal, below))
        left = own[-1]
        for time in range(system.times - 1, 0, -1):
            ratio = links[time] / left
            left = own[time - 1] - ratio * links[time]
            if len(terms) > 1:
                ratio /= 1 + np.sqrt(max(1 - ratio**2, 0.0))
            shares[terms, time - 1] += ratio * (
                ratio * shares[terms, time] - 2 * below[terms, time]
            )
    return shares


def _coarse_values(system: System, values: Values, in_time: list[sparse.csr_array]) -> np.ndarray:
    """Return the values of VᵀHV."""
    spanning = system.spanning, np.ones(system.size)
    left = multiply(system.design, values.design, *spanning, system.coarse_design)
    right = multiply(system.weighted, values.weighted, *spanning, system.coarse_weighted)
    flipped, order = system.coarse_design.transposed
    total = multiply(flipped, left[order], system.coarse_weighted, right, system.coarse_pattern)
    total[system.static_places] += values.static
    if values.is_standard is not None:
        total[system.coarse_diagonal] += values.is_standard @ system.spanning.matrix()
    for places, time, (_, space) in zip(
        system.coarse_term_places, in_time, values.terms, strict=True
    ):
        total[places] += time.sum() * space
    return total
