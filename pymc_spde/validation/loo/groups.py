"""Which rows are left out together."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from pymc_spde.inference.latent.gaussian import Gaussian
from pymc_spde.mesh.reading.numbers import name_rows

# The correlations of so many pairs of rows are held at once.
_PAIRS = 2_000_000


@dataclass(frozen=True, eq=False)
class Groups:
    """Tables of rows, one for each size of group, with a group on each line.

    A group's rows are all predicted without it, or else only its first, if they ``overlap``.
    """

    tables: list[np.ndarray]
    overlap: bool = False

    @staticmethod
    def by_code(codes: np.ndarray) -> "Groups":
        """Group the rows that have the same number."""
        order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
        own = sizes[codes[order]]
        return Groups([order[own == size].reshape(-1, size) for size in np.unique(own)])

    @property
    def largest(self) -> int:
        """The most rows in a group."""
        return max(table.shape[1] for table in self.tables)

    def links(self) -> sparse.csr_array:
        """Return the pattern of the pairs of rows that share a group."""
        sizes = np.concatenate([np.full(len(table), table.shape[1]) for table in self.tables])
        rows = np.concatenate([table.ravel() for table in self.tables])
        members = sparse.csr_array((np.ones(len(rows)), rows, np.r_[0, np.cumsum(sizes)]))
        return sparse.csr_array(members.T @ members)


def as_codes(labels: ArrayLike, is_there: np.ndarray) -> np.ndarray:
    """Turn each observed row's label into a number. Missing responses may have a label or not."""
    array, count = np.asarray(labels), np.count_nonzero(is_there)
    if array.shape not in (is_there.shape, (count,)):
        raise ValueError(
            f"`groups` has shape {array.shape}, but the response has shape {is_there.shape}. Give "
            "one label for each row, or a count."
        )
    codes = pd.factorize(array[is_there] if array.shape == is_there.shape else array)[0]
    if (codes < 0).any():
        raise ValueError(f"`groups` is missing in {name_rows(codes < 0)}. Give each row a label.")
    if count > 1 and not codes.any():
        raise ValueError("`groups` must hold at least two different labels.")
    return codes


def most_correlated(gaussian: Gaussian, white: sparse.csr_array, n_rows: int, count: int) -> Groups:
    """Group each row with so many others. ``white`` gives the rows' standardised predictors."""
    dimension, found = white.shape[0] // n_rows, []
    step = max(1, _PAIRS // (dimension * max(white.shape)))
    for start in range(0, n_rows, step):
        rows = np.arange(start, min(start + step, n_rows))
        own = white[(rows + n_rows * np.arange(dimension)[:, None]).ravel()].toarray()
        squares = (white @ gaussian.color(gaussian.pull_back(own)).T) ** 2
        strength = squares.reshape(dimension, n_rows, dimension, -1).sum(axis=(0, 2)).T.copy()
        strength[np.arange(len(rows)), rows] = -1.0
        found.append(np.column_stack([rows, np.argpartition(-strength, count - 1)[:, :count]]))
    return Groups([np.concatenate(found)], overlap=True)
