"""Check what cross-validation rests on: a row's likelihood is the same in any subset of the rows.

The parameters are given irregular values, in the model of all the rows and, matched as a fit would
be, in the models of a fold. Each row's log-density must then agree. A variable that cannot be
matched is drawn from its prior, which is right only if no fitted row shares its entries.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pymc as pm
from pymc.distributions.distribution import support_point
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph import Apply, Variable

from pymc_spde._graph_types import Tensor, Value
from pymc_spde.distributions.field import is_field
from pymc_spde.interpreter import evaluate, rebuilt
from pymc_spde.mesh.reading.numbers import name_rows
from pymc_spde.validation.scoring import row_logp
from pymc_spde.validation.transfer import matches, shape_of

# Large steps show small differences, and small ones do not overflow beside a covariate in metres.
_STEPS = (0.3, 1e-3)
# Sums in another order differ by less, in double precision.
_ROUNDING = 1e-7


class RowDensities:
    """The log-density of each row of a model, at values that are near its priors' centres."""

    def __init__(self, model: pm.Model, name: str) -> None:
        self.model = model
        self._data = {rv: evaluate(model.rvs_to_values[rv]) for rv in model.observed_RVs}
        logp, self._stand_ins = row_logp(model, model[name])
        (self._logp,) = rebuilt([logp], {}, without_check)

    def values(
        self, given: Mapping[str, np.ndarray], steps: Mapping[str, np.ndarray | float]
    ) -> dict[str, np.ndarray]:
        """Complete the given values. Each other variable takes its step from its prior's centre."""
        known: dict[Variable, Value] = dict(self._data)
        # A model lists each variable after those that its prior depends on.
        for rv in self.model.free_RVs:
            found = given[rv.name] if rv.name in given else self._stepped(rv, steps[rv.name], known)
            known[rv] = np.asarray(found, rv.dtype)
        return {rv.name: np.asarray(known[rv]) for rv in self.model.free_RVs}

    def _stepped(
        self, rv: Tensor, step: np.ndarray | float, known: dict[Variable, Value]
    ) -> np.ndarray:
        try:
            centre = np.asarray(evaluate(support_point(rv), dict(known)))
        except NotImplementedError:
            centre = np.full(shape_of(rv), 0.5)
        if not rv.dtype.startswith("float"):
            return centre
        if is_field(rv) or (transform := self.model.rvs_to_transforms[rv]) is None:
            return np.asarray(centre + step)
        stand_in = rv.type()
        free = transform.forward(stand_in, *rv.owner.inputs)
        value = np.asarray(evaluate(free, known | {stand_in: centre}))
        # A transform such as the simplex's has one entry less along an axis.
        own = np.broadcast_to(step, centre.shape)[tuple(map(slice, value.shape))]
        own = own if own.shape == value.shape else np.resize(own, value.shape)
        moved = free.type()
        back = transform.backward(moved, *rv.owner.inputs)
        return np.asarray(evaluate(back, known | {moved: (value + own).astype(free.dtype)}))

    def at(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return one log-density for each row."""
        known = self._data | {rv: values[rv.name] for rv in self.model.free_RVs}
        with np.errstate(all="ignore"):
            return np.asarray(
                evaluate(self._logp, {s: known[v] for v, s in self._stand_ins.items()})
            )


def without_check(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """Let one row's impossible parameter spoil that row alone."""
    return inputs[:1] if isinstance(node.op, CheckParameterValue) else None


def require_consistent(
    whole: RowDensities, fitted: RowDensities, scored: RowDensities, rows: tuple[np.ndarray, ...]
) -> None:
    """Refuse a fold whose fit would mean something else on its scored rows.

    ``rows`` holds those of the fitted model, and those of the scored one.
    """
    parts, free = (fitted, scored), whole.model.free_RVs
    matches(whole.model, fitted.model, scored.model)  # which refuses what cannot be matched
    found = [matches(whole.model, whole.model, part.model) for part in parts]
    kept = {name for name in found[0] if all(name in f and f[name].is_known.all() for f in found)}
    rng = np.random.default_rng(0)  # any irregular values will do
    for size in _STEPS:
        names = {rv.name for model in (whole, *parts) for rv in model.model.free_RVs}
        steps: dict[str, np.ndarray | float] = dict.fromkeys(names, size)
        steps |= {v.name: size * rng.uniform(-1, 1, shape_of(v)) for v in free if v.name in kept}
        values = whole.values({}, steps)
        expected = whole.at(values)
        for part, own, places in zip(parts, found, rows, strict=True):
            given = {name: own[name].taken(values[name]) for name in kept}
            is_other = _differ(part.at(part.values(given, steps)), expected[places])
            if is_other.any():
                raise ValueError(
                    f"In the model of build(rows), the likelihood of "
                    f"{name_rows(np.bincount(places[is_other]) > 0)} changes with the choice or "
                    "the order of the rows, so a fit cannot be carried to other rows. That happens "
                    "when it scales a covariate or the response by its own rows, or numbers a "
                    "factor's levels, as pd.factorize and pd.Categorical do. Do those once, "
                    "outside that function, or pass the levels as coords and dims."
                )
    given = {name: values[name] for name in kept}
    for rv in (rv for rv in free if rv.name not in kept):
        if _is_shared(whole, rv, parts, rows, given, steps):
            raise ValueError(
                f"The shape of {rv.name!r} depends on the rows, and it has no labels, so what the "
                "fitted rows say of it cannot be carried to the others. List its levels once, from "
                "all the data, outside build(rows), or pass them as coords and dims."
            )


def _differ(these: np.ndarray, those: np.ndarray) -> np.ndarray:
    tolerance = max(_ROUNDING, 1e3 * float(np.finfo(these.dtype).eps))
    return ~np.isclose(these, those, rtol=tolerance, atol=tolerance, equal_nan=True)


def _is_shared(
    whole: RowDensities,
    rv: Tensor,
    parts: tuple[RowDensities, ...],
    rows: tuple[np.ndarray, ...],
    given: Mapping[str, np.ndarray],
    steps: dict[str, np.ndarray | float],
) -> bool:
    """Tell whether fitted rows and scored ones depend on the same entries of a variable.

    Moving the entries whose number has a certain bit, and then the rest, shows that bit of the
    entry which each row depends on. A row that moves both times depends on several.
    """
    shape = shape_of(rv)
    others = [shape_of(p.model[rv.name]) for p in parts if rv.name in p.model.named_vars]
    axes = [k for k, n in enumerate(shape) if any(other[k] != n for other in others)]
    if any(axis >= len(shape) - getattr(rv.owner.op, "ndim_supp", 0) for axis in axes):
        return True  # its prior ties them together
    lengths = [n if k in axes else 1 for k, n in enumerate(shape)]
    numbers = np.arange(np.prod(lengths, dtype=int)).reshape(lengths)

    def moves(is_moved: np.ndarray) -> np.ndarray:
        values = whole.values(given, steps | {rv.name: steps[rv.name] + _STEPS[0] * is_moved})
        return np.asarray((after := whole.at(values)) != before) & ~np.isnan(after)

    before = whole.at(whole.values(given, steps))
    entry, is_used = np.zeros(len(before), int), np.zeros(len(before), bool)
    for bit in range(max(numbers.size - 1, 1).bit_length()):
        with_bit, without = (moves((numbers >> bit) & 1 == value) for value in (1, 0))
        if (with_bit & without).any():
            return True
        entry, is_used = entry + (with_bit << bit), is_used | with_bit | without
    fitted, scored = (entry[own[is_used[own]]] for own in rows)
    return bool(np.isin(scored, fitted).any())
