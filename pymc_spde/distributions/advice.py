"""Warnings about a field that is valid, but hardly what its author meant."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph.traversal import ancestors

from pymc_spde._labels import as_index
from pymc_spde._warnings import warn
from pymc_spde.interpreter import evaluate
from pymc_spde.linalg import NotPositiveDefiniteError, Pattern, factorize
from pymc_spde.mesh import space_of
from pymc_spde.mesh.reading.numbers import rounded
from pymc_spde.precision.base import Family, Parameters

# Months differ in length by a ninth, and still count as equal steps.
_EVEN = 1.15
# Q is all but singular if its smallest eigenvalue is under the first share of its diagonal, and
# the larger ones together add less than the second share to the variance.
_TINY_EIGENVALUE, _REST_OF_VARIANCE = 1e-3, 0.05


def warn_of_short_range(family: Family, parameters: Parameters) -> None:
    """Warn of a fixed range that the mesh cannot follow. ``check`` does so for a random one."""
    if not family.is_matern or family.mesh is None:
        return
    for variable in ancestors([parameters["range"]]):
        has_value = hasattr(variable, "data") or hasattr(variable, "get_value")
        if isinstance(variable.owner.op, MeasurableOp) if variable.owner else not has_value:
            return
    range_, edge = np.median(evaluate(parameters["range"])), space_of(family.mesh).typical_edge
    if range_ < edge:
        warn(
            f"The range ({rounded(range_)}) is shorter than the mesh's edges ({rounded(edge)}), so "
            "the field is little more than noise, and its standard deviation is not sigma. Check "
            f"the range's units, or use a mesh with a max_edge of at most {rounded(range_ / 5, 2)}."
        )


def warn_of_ridge(pattern: Pattern, values: np.ndarray) -> None:
    """Warn of a precision that only a small term on its diagonal keeps from being singular."""
    try:
        factor = factorize(pattern, values)
    except NotPositiveDefiniteError:
        return
    # Inverse iteration settles at once where the smallest eigenvalues stand far apart.
    probes = np.random.default_rng(0).standard_normal((8, pattern.shape[0]))
    once = factor.solve(probes)
    first, second, third = np.sum(probes * once), np.sum(once**2), np.sum(once * factor.solve(once))
    diagonal = np.sum(once**2 * values[pattern.rows == pattern.indices]) / second
    is_apart = first / second < (1 + _REST_OF_VARIANCE) * (least := second / third)
    if is_apart and least < _TINY_EIGENVALUE * diagonal:
        warn(
            f"Q is singular but for a small term: its least eigenvalue is {least:.2g}, beside "
            f"{diagonal:.2g} on its diagonal. Those directions get a huge variance and count in "
            "the determinant, which can drive the field's scale to zero. Give the singular matrix "
            "itself, with null_space=."
        )


def warn_of_uneven_labels(name: str, dim: str, labels: Sequence[Hashable]) -> None:
    """Warn if the times of a field that takes equal steps are labelled as if it did not."""
    index = as_index(labels)
    if index.inferred_type == "period":
        times = pd.PeriodIndex(index).asi8
    elif index.inferred_type in ("date", "datetime", "datetime64"):
        times = pd.to_datetime(index, utc=True).asi8
    elif index.inferred_type == "string" and index.str.fullmatch(r"\d{4}-\d\d(-\d\d)?").all():
        times = pd.to_datetime(index, errors="coerce").asi8
    else:
        times = pd.to_numeric(pd.Series(index, dtype=object), errors="coerce")
    gaps = np.diff(np.asarray(times, dtype=float))
    gaps = gaps * np.sign(gaps[:1])
    if len(gaps) and gaps.max() > _EVEN * gaps.min():
        warn(
            f"{name} takes equal steps along {dim!r}, but the labels there are not equally spaced "
            f"and in order: {index[:8].tolist()}. Give the times in place of their number, as in "
            "AR1(times, ...), RandomWalk(times) or Diffusion(times=times). For equal steps, give "
            "range(n)."
        )
