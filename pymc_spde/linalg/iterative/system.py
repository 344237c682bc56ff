"""Where the unknowns of H = Q + P + AᵀB stand, and the patterns of the matrices that stand in.

Q is a sum of Kronecker products, each tridiagonal in time. P is sparse, and B = WA for a symmetric
W. The unknowns of one time make up a *slice*, and all slices share a pattern. The others are
*static*, and only they may appear in P. The *coarse* space has one unknown for each place in a
slice, which moves it at all times at once, and then the static ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymc_spde.linalg.iterative.packed import Packer
from pymc_spde.linalg.pattern import Pattern


@dataclass(frozen=True, eq=False)
class Term:
    """The patterns of time ⊗ space, and the place in a slice at which its unknowns begin."""

    offset: int
    time: Pattern
    space: Pattern


class System:
    """All that does not depend on the values.

    Parameters
    ----------
    places : ndarray
        The unknown at each time and place of a slice, or −1 where that time has none.
    terms : list of Term
    static, design, weighted : Pattern
        The patterns of P, A and B.

    Attributes
    ----------
    sources
        The unknown in each row of a block: the slices in their factors' order, and then the rest.
    coarse
        For each such row its unknown of the coarse space, or −1. Both are in the blocks' order.
    rows
        The rows of B that have entries, time by time, so that products stay in the cache.
    own, own_entries, own_places, own_bounds
        The part of AᵀB that lies within slices; its entries, time by time; their places in the
        slices' pattern; and each time's run of them.
    """

    def __init__(
        self,
        places: np.ndarray,
        terms: Sequence[Term],
        static: Pattern,
        design: Pattern,
        weighted: Pattern,
    ) -> None:
        self.terms, self.static, self.design, self.weighted = terms, static, design, weighted
        self.size, (self.times, self.width) = design.shape[1], places.shape
        self.places = places
        time, place = np.full((2, self.size), -1, np.int32)
        time[places[places >= 0]], place[places[places >= 0]] = np.nonzero(places >= 0)
        self._lay_out_slices(time, place)

        statics, rank = np.flatnonzero(time < 0), self.slices.rank
        self.sources = np.append(places[:, self.slices.order], statics)
        row = np.empty(self.size, np.uint32)
        row[self.sources[self.sources >= 0]] = np.flatnonzero(self.sources >= 0)
        self.design_columns, self.weighted_columns = row[design.indices], row[weighted.indices]
        latest = sparse.csr_array(weighted.matrix(time[weighted.indices] + 2)).max(axis=1).toarray()
        order = np.argsort(latest.ravel(), kind="stable")
        self.rows = order[np.diff(weighted.indptr)[order] > 0]

        coarse = np.where(time < 0, self.width + np.cumsum(time < 0) - 1, rank[place]).astype(
            np.int32
        )
        self.coarse = np.where(self.sources >= 0, coarse[self.sources], -1)
        self.design_coarse = coarse[design.indices].view(np.uint32)
        self.has_statics, self.coarse_size = bool(len(statics)), self.width + len(statics)
        if self.has_statics:
            self._lay_out_coarse(coarse)

    def _lay_out_slices(self, time: np.ndarray, place: np.ndarray) -> None:
        design, weighted, shape = self.design, self.weighted, (self.width, self.width)
        left, right = (p.matrix(1.0 * (time >= 0)[p.indices]).copy() for p in (design, weighted))
        left.eliminate_zeros()
        right.eliminate_zeros()
        links = (left.T @ right).tocoo()
        links.data *= time[links.row] == time[links.col]
        links.eliminate_zeros()
        self.own = Pattern.of(links)
        self.own_entries = np.argsort(time[self.own.rows], kind="stable")
        self.own_bounds = np.append(
            0, np.cumsum(np.bincount(time[self.own.rows], None, self.times))
        )
        own = place[self.own.rows[self.own_entries]], place[self.own.indices[self.own_entries]]
        spaces = [(t.offset + t.space.rows, t.offset + t.space.indices) for t in self.terms]
        diagonal = np.arange(self.width), np.arange(self.width)
        self.pattern = _joined([own, diagonal, *spaces], shape)
        self.own_places, self.diagonal = (self.pattern.positions(*p) for p in (own, diagonal))
        self.term_places = [self.pattern.positions(*entries) for entries in spaces]
        self.slices = Packer(self.pattern)

        # The terms in space, with rows and columns in the factors' order.
        rank = self.slices.rank
        self.term_entries = [(rank[rows], rank[columns]) for rows, columns in spaces]
        rows = np.concatenate([k * self.width + e[0] for k, e in enumerate(self.term_entries)])
        columns = np.concatenate([entries[1] for entries in self.term_entries])
        self.term_order = np.lexsort((columns, rows))
        bounds = np.append(0, np.cumsum(np.bincount(rows, None, len(spaces) * self.width)))
        runs = self.width * np.arange(len(spaces))[:, None] + np.arange(self.width + 1)
        self.term_bounds = bounds[runs].astype(np.uint32)
        self.term_columns = columns[self.term_order].astype(np.uint32)

    def _lay_out_coarse(self, coarse: np.ndarray) -> None:
        """Find the patterns of VᵀHV, where V spans the coarse space, and of its first block."""
        shape = (self.coarse_size, self.coarse_size)
        self.spanning = Pattern(np.arange(self.size + 1), coarse, (self.size, self.coarse_size))
        self.coarse_design = self.design @ self.spanning
        self.coarse_weighted = self.weighted @ self.spanning
        data = self.coarse_design.transposed[0] @ self.coarse_weighted
        static = coarse[self.static.rows], coarse[self.static.indices]
        diagonal = np.arange(shape[0]), np.arange(shape[0])
        parts = [(data.rows, data.indices), diagonal, static, *self.term_entries]
        self.coarse_pattern = pattern = _joined(parts, shape)
        places = (pattern.positions(*part) for part in parts[1:])
        self.coarse_diagonal, self.static_places, *self.coarse_term_places = places
        self.level_entries = np.flatnonzero(np.maximum(pattern.rows, pattern.indices) < self.width)
        self.whole = Packer(pattern)
        self.levels = Packer(Pattern.of(pattern.matrix()[: self.width, : self.width]))


def _joined(parts: Sequence[tuple[np.ndarray, np.ndarray]], shape: tuple[int, int]) -> Pattern:
    rows, columns = (np.concatenate(side) for side in zip(*parts, strict=True))
    return Pattern.of(sparse.coo_array((np.ones(len(rows)), (rows, columns)), shape))
