"""Splitting rows into folds, by spatial blocks or by time.

Whole squares are held out, because a point's close neighbours would give its value away (Roberts et
al. 2017). A forecast is fitted to the past alone.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_spde._arguments import as_count
from pymc_spde._labels import require_same_rows
from pymc_spde._types import Points
from pymc_spde.mesh.reading.numbers import as_length, name_rows, rounded
from pymc_spde.mesh.reading.points import as_places

# Several blocks let the folds come out about equal, and each sample the whole region.
_BLOCKS_PER_FOLD = 5


@dataclass(frozen=True)
class Folds:
    """Each row's fold, by its place among the ``names``, or −1 if it is never scored.

    For forecasts, ``leads`` counts the times from the last fitted one to each row's.
    """

    names: np.ndarray
    of_row: np.ndarray
    leads: np.ndarray | None = None

    def rows(self, fold: int) -> tuple[np.ndarray, np.ndarray]:
        """Give the rows to fit, and the rows to score."""
        is_fitted = self.of_row != fold if self.leads is None else self.of_row < fold
        return np.flatnonzero(is_fitted), np.flatnonzero(self.of_row == fold)

    @property
    def labels(self) -> np.ndarray:
        """Each row's fold, by name."""
        return self.names[self.of_row] if self.leads is None else self.of_row


def forecast_folds(points: Points, time: ArrayLike, folds: ArrayLike, horizon: int) -> Folds:
    """Make a fold of each of the last so many runs of ``horizon`` times."""
    if np.ndim(folds):
        raise TypeError("With `time`, `folds` is the number of forecasts, not each row's fold.")
    count, horizon = as_count(folds, "folds"), as_count(horizon, "horizon")
    require_same_rows(time, points, "time")
    if np.shape(time) != (n_rows := len(np.asarray(points)),):
        raise ValueError(f"`time` has shape {np.shape(time)}, for {n_rows} points.")
    column = pd.Series(time)
    if pd.api.types.infer_dtype(column) == "string":
        raise TypeError("`time` holds text. Convert it with pandas.to_datetime or to_numeric.")
    step, times = pd.factorize(column, sort=True)
    if (step < 0).any():
        raise ValueError(f"`time` is missing in {name_rows(step < 0)}. Drop those rows.")
    if (first := len(times) - count * horizon) < 1:
        raise ValueError(
            f"{count} folds with a horizon of {horizon} need {count * horizon + 1} different "
            f"times, but there are {len(times)}. Give fewer `folds`, or a shorter `horizon`."
        )
    fold, lead = np.divmod(step - first, horizon)
    return Folds(np.arange(count), np.maximum(fold, -1), np.where(fold < 0, 0, lead + 1))


def fold_labels(
    points: Points, folds: ArrayLike, block_size: float | None, rng: np.random.Generator
) -> np.ndarray:
    """Give each row's fold: the labels given, or blocks dealt out to that many folds."""
    if np.ndim(folds):
        require_same_rows(folds, points, "folds")
        labels = np.asarray(folds)
        if block_size is not None:
            raise TypeError("`block_size` has no use when `folds` gives each row's fold.")
        if labels.shape != (count := len(np.asarray(points)),):
            raise ValueError(f"`folds` has shape {labels.shape}, for {count} points.")
        if rows := np.flatnonzero(pd.isna(labels)).tolist():
            raise ValueError(f"`folds` is missing in rows {rows[:10]}.")
        if len(np.unique(labels)) < 2:
            raise ValueError("`folds` must hold at least two different labels.")
        return labels
    if not isinstance(folds, int | np.integer) or folds < 2:
        raise ValueError(f"`folds` is a count of at least 2, or each row's fold, not {folds!r}.")
    block_size = None if block_size is None else as_length(block_size, "block_size")

    coordinates = as_places(points)
    offsets = coordinates - coordinates.min(axis=0)
    size = block_size or _default_block_size(offsets, int(folds))
    block = _blocks(offsets, size)
    counts = np.bincount(block)
    if len(counts) < folds:
        raise ValueError(
            f"Blocks of side {rounded(size)} split the points into {len(counts)} groups, too few "
            f"for {folds} folds. Give a smaller `block_size`, or fewer folds."
        )
    # Dealing the blocks back and forth, from the fullest down, evens out the folds.
    shuffled = rng.permutation(len(counts))
    order = shuffled[np.argsort(-counts[shuffled], kind="stable")]
    turn, seat = np.divmod(np.argsort(order), folds)
    return np.where(turn % 2, folds - 1 - seat, seat)[block]


def _blocks(offsets: np.ndarray, size: float) -> np.ndarray:
    return np.unique(np.floor(offsets / size), axis=0, return_inverse=True)[1].ravel()


def _default_block_size(offsets: np.ndarray, folds: int) -> float:
    """Find about the largest blocks of which the points occupy a few per fold."""
    wanted = min(_BLOCKS_PER_FOLD * folds, len(np.unique(offsets, axis=0)))
    extent = 1.000001 * offsets.max() or 1.0
    across = int(wanted ** (1 / offsets.shape[1]))
    while across < 1e9 and _blocks(offsets, extent / across).max() + 1 < wanted:
        across += 1 + across // 8
    return extent / across
