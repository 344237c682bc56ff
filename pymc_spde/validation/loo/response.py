"""An observed variable's distribution, as NumPy functions of θ and each row's predictors."""

from collections.abc import Callable, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_spde._compat import is_labelled, labelled_like, lowered
from pymc_spde.inference.structure.dependence import MAX_SITE, degrees
from pymc_spde.inference.structure.design import Design
from pymc_spde.inference.structure.latent_model import LatentModel
from pymc_spde.inference.structure.predictors import walk
from pymc_spde.inference.structure.summands import sources_of
from pymc_spde.interpreter import Program, constants_folded, dependents, evaluate, rebuilt, untraced
from pymc_spde.posterior.responses import generators_of, just_below, logcdf_of
from pymc_spde.validation.consistency import without_check
from pymc_spde.validation.loo.moments import moments_of
from pymc_spde.validation.loo.rowwise import NotRowwiseError, Rowwise

# Takes θ, and a row of predictors for each observation. Gives arrays with a value for each.
RowFunction = Callable[..., list[np.ndarray]]


class Response:
    """The rows of one observed variable.

    Parameters
    ----------
    model : LatentModel
    observed : random variable
    is_there : ndarray of bool
        Which entries of the whole response are observed.

    Attributes
    ----------
    design
        The predictors' Jacobian in the latents: all rows' first predictors, then their second.
    is_gaussian
        Whether a normal cavity gives a normal prediction.
    moments, logcdfs
        None if unknown. The second gives log P(Y < y) and log P(Y ≤ y).
    """

    @untraced()
    def __init__(self, model: LatentModel, observed: Variable, is_there: np.ndarray) -> None:
        graph, (latents, hyper, _), self._model = model.roles.graph, model.inputs, model
        values = np.asarray(evaluate(graph.model.rvs_to_values[observed]))
        self.data, self._rows, node = values.ravel(), np.arange(values.size), observed.owner
        inputs = [
            labelled_like(plain, own) if is_labelled(own) else plain
            for own, plain in zip(node.inputs, graph.expressed(node.inputs), strict=True)
        ]
        copy = node.clone_with_new_inputs(inputs, strict=False)
        (original,) = lowered([copy.outputs[observed.index]])
        if isinstance(node.op, PartialObservedRV):
            # PyMC could not split off the missing entries. Any value will do for them.
            original, self._rows = copy.inputs[0], np.flatnonzero(is_there)
            values = np.full(is_there.shape, self.data[0])
            values[is_there] = self.data
        self._shape = values.shape
        self._zeros = {v: pt.zeros(v.type.shape, v.dtype) for v in latents}
        variable = self._rewritten(original)

        logp = _logp(variable, values)
        self.logp = self._function([logp])
        self._require_same_density(Program(hyper + latents, [_logp(original, values)]))
        op, self.moments, self.logcdfs = variable.owner.op, None, None
        if (moments := moments_of(variable)) is not None:
            self.moments = self._function(moments)
        is_quadratic = degrees([logp], self._stand_ins).get(logp, 0) <= 2
        self.is_gaussian = is_quadratic and isinstance(op, pm.Normal)
        self._generators = generators_of(variable)
        self._draw = self._function([variable], self._generators)
        # Whole numbers that are stored as floats may be counts or not. Simulation suits both.
        is_count = values.dtype.kind != "f"
        limits = map(pt.constant, (just_below(values, is_count), values))
        logcdfs = [logcdf_of(variable, limit) for limit in limits]
        if (is_count or (values % 1).any()) and None not in logcdfs:
            self.logcdfs = self._function(rebuilt(logcdfs, {}, without_check))

    def _rewritten(self, variable: Variable) -> Variable:
        """Put stand-ins for each row's predictors in the place of the latents."""
        (latents, hyper, _), example = self._model.inputs, self._model.roles.example
        generators = generators_of(variable)
        random, moving = dependents([variable], generators), sources_of([variable], latents)
        inputs = (
            v for a in ancestors([variable]) if a in random and a.owner for v in a.owner.inputs
        )
        parameters = [v for v in dict.fromkeys(inputs) if v in moving and v not in random]
        maps = walk(parameters, latents, example, lambda _: False).maps
        rowwise = Rowwise(moving, maps, dict(example))
        replacements = {v: rowwise(v, self._shape) for v in parameters}
        if not 0 < len(rowwise.predictors) <= MAX_SITE:
            raise NotRowwiseError(
                f"each row has {len(rowwise.predictors)} predictors that are linear in Gaussian "
                f"latents, and it needs 1 to {MAX_SITE}"
            )
        self._stand_ins = [stand_in for stand_in, _, _ in rowwise.predictors]
        picked = [(linear, index[self._rows]) for _, linear, index in rowwise.predictors]
        self.design = Design(
            [maps[v].gathered(i) for v, i in picked], np.arange(self._model.x.size)
        )
        self._predictors = Program(hyper + latents, [v.ravel()[i] for v, i in picked])
        self._factors = Program(hyper, rebuilt(self.design.factors, self._zeros))
        return rebuilt(rebuilt([variable], replacements), self._zeros)[0]

    def _function(
        self, outputs: Sequence[Variable], others: Sequence[Variable] = ()
    ) -> RowFunction:
        inputs = [*self._model.inputs[1], *self._stand_ins, *others]
        program, size = Program(inputs, constants_folded(outputs)), np.prod(self._shape, dtype=int)
        rows = slice(None) if len(self._rows) == size else self._rows

        def function(theta: np.ndarray, eta: np.ndarray, *rest: object) -> list[np.ndarray]:
            columns = np.zeros((eta.shape[1], size))
            columns[:, rows] = eta.T
            found = program(*self._model.theta.split(theta), *columns, *rest)
            return [np.broadcast_to(array, self._shape).reshape(-1)[rows] for array in found]

        return function

    def _require_same_density(self, original: Program) -> None:
        """Check that the rewriting changed nothing, and that no row depends on another."""
        model, rng = self._model, np.random.default_rng(0)  # any irregular values will do
        theta, x = model.start, model.start_x + rng.uniform(-1e-3, 1e-3, model.x.size)
        (expected,) = original(*model.theta.split(theta), *model.x.split(x))
        if np.shape(expected) != self._shape:
            raise NotRowwiseError("its entries are not independent, given the latents")
        eta, is_kept = self.predictors(theta, x), rng.random(len(self.data)) < 0.5
        for kept in (is_kept, ~is_kept):
            (found,) = self.logp(theta, eta + 0.01 * ~kept[:, None])
            wanted = np.ravel(expected)[self._rows[kept]]
            if not np.allclose(found[kept], wanted, rtol=1e-6, atol=1e-9, equal_nan=True):
                raise NotRowwiseError("its entries are not independent, given the latents")

    def predictors(self, theta: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return a row of predictors for each observation."""
        model = self._model
        return np.column_stack(self._predictors(*model.theta.split(theta), *model.x.split(x)))

    def design_values(self, theta: np.ndarray) -> np.ndarray:
        """Return the values on the pattern of ``design``."""
        return self.design.at(self._factors(*self._model.theta.split(theta)))[0]

    def simulate(self, theta: np.ndarray, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw each row, or give NaN if the likelihood cannot."""
        try:
            return self._draw(theta, eta, *rng.spawn(len(self._generators)))[0].astype(float)
        except (NotImplementedError, ValueError):  # the second for a rate beyond any integer
            return np.full(len(eta), np.nan)


def _logp(variable: Variable, values: np.ndarray) -> Variable:
    logp = pm.logp(variable, pt.constant(values), warn_rvs=False)
    return rebuilt([logp], {}, without_check)[0]
