"""Take groups of sites out of the latents' normal distribution.

A small group needs only its predictors' covariance V. With the sites' precision T, the cavity's is
(I − VT)⁻¹V. Where that would cost more, as for whole years, H is factorised without each group.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymc_spde.inference.latent.gaussian import Gaussian
from pymc_spde.inference.latent.hessian import Hessian
from pymc_spde.linalg import NotPositiveDefiniteError
from pymc_spde.validation.loo.covariances import Covariances, ExactCovariances
from pymc_spde.validation.loo.groups import Groups
from pymc_spde.validation.loo.row_sites import times

# So many entries of the groups' matrices are held at once.
_ENTRIES = 2_000_000
# Groups with more pairs of rows than this, for each row, would approach a matrix of all pairs.
_WIDEST = 400


@dataclass(frozen=True, eq=False)
class Cavities:
    """Each row's predictors without its group: their change of mean, and their covariance.

    ``log_density`` is that of the whole group's data. All are NaN where the cavity is improper.
    """

    shift: np.ndarray
    covariance: np.ndarray
    log_density: np.ndarray

    @staticmethod
    def unknown(count: int, dimension: int) -> "Cavities":
        """Make room for so many rows."""
        shapes = (count, dimension), (count, dimension, dimension), (count,)
        return Cavities(*(np.full(shape, np.nan) for shape in shapes))


# Each row's slope, precision and log scale, in the predictors' own units.
Sites = tuple[np.ndarray, np.ndarray, np.ndarray]


class Remover:
    """Takes out each of the groups in turn. It ``refactorises``, or needs their covariances."""

    def __init__(self, groups: Groups, covariances: Covariances, refactorises: bool) -> None:
        self._groups, self.covariances, self.refactorises = groups, covariances, refactorises
        self.is_single = groups.largest == 1

    @staticmethod
    def cheapest(hessian: Hessian, alone: ExactCovariances, groups: Groups) -> "Remover":
        """Choose between the two ways. ``alone`` has each row's own covariances."""
        n_rows, dimension = alone.entries.shape
        counts, sizes = np.array([table.shape for table in groups.tables], dtype=float).T
        if groups.largest > 1 and (groups.overlap or counts @ sizes**2 <= _WIDEST * n_rows):
            joint = ExactCovariances(hessian, alone.design, groups.links())
            dense = counts @ (4 * (dimension * sizes) ** 3 + 1000 * (dimension * sizes) ** 2)
            if joint.cost + dense < counts.sum() * alone.cost:
                return Remover(groups, joint, refactorises=False)
        return Remover(groups, alone, refactorises=groups.largest > 1)

    def cavities(
        self, gaussian: Gaussian, design: np.ndarray, pairs: np.ndarray, sites: Sites
    ) -> Cavities:
        """Find them, given the latents' distribution, and the values on the two patterns."""
        found = Cavities.unknown(*sites[0].shape)
        for table in self._groups.tables:
            own = slice(1 if self._groups.overlap else None)
            if self.refactorises:
                for rows in table:
                    self._by_factor(gaussian, design, sites, rows, rows[own], found)
                continue
            step = max(1, _ENTRIES // (table.shape[1] * sites[0].shape[1]) ** 2)
            for start in range(0, len(table), step):
                self._by_covariance(pairs, sites, table[start : start + step], own, found)
        return found

    def _by_covariance(
        self, pairs: np.ndarray, sites: Sites, table: np.ndarray, own: slice, found: Cavities
    ) -> None:
        (slope, precision, log_scale), (count, size) = (part[table] for part in sites), table.shape
        entries = self.covariances.entries[table].reshape(count, -1)
        joint, blocked = pairs[self.covariances.places(entries)], (size, slope.shape[-1])
        lost = np.einsum("gasi,gsij->gasj", joint.reshape(count, -1, *blocked), precision)
        kept = (identity := np.eye(entries.shape[1])) - lost.reshape(joint.shape)
        signs, logdets = np.linalg.slogdet(kept)
        is_proper = (signs > 0) & np.isfinite(logdets)
        kept[~is_proper] = identity
        cavity, slope = np.linalg.solve(kept, joint), slope.reshape(count, -1)
        shift = -times(cavity, slope)
        log_density = log_scale.sum(axis=1) + (logdets + np.sum(slope * shift, axis=1)) / 2
        blocks = np.einsum("gsisj->gsij", cavity.reshape(count, *blocked, *blocked))
        rows = table[is_proper, own]
        found.shift[rows] = shift.reshape(count, *blocked)[is_proper, own]
        found.covariance[rows] = blocks[is_proper, own]
        found.log_density[rows] = log_density[is_proper, None]

    def _by_factor(
        self,
        gaussian: Gaussian,
        design: np.ndarray,
        sites: Sites,
        rows: np.ndarray,
        scored: np.ndarray,
        found: Cavities,
    ) -> None:
        (slope, precision, log_scale), known = (part[rows] for part in sites), self.covariances
        assert isinstance(known, ExactCovariances)
        whole = known.design.matrix(design)
        own = whole[known.entries[rows].ravel()]
        bends = sparse.bsr_array((precision, np.arange(len(rows)), np.arange(len(rows) + 1)))
        try:
            cavity = known.widened(gaussian, own.T @ bends.tocsr() @ own)
        except NotPositiveDefiniteError:
            return
        white, change = cavity.step(-slope.ravel() @ own)
        found.shift[scored] = (whole @ change)[known.entries[scored]]
        found.covariance[scored] = known.of_widened(cavity, design)[known.blocks[scored]]
        heights = cavity.log_height - gaussian.log_height
        found.log_density[scored] = log_scale.sum() + heights - white @ white / 2
