"""The posterior of any expression in a model's variables.

The expression's graph is cut at those variables, all that depends only on data is computed once,
and NumPy runs the rest on one draw at a time. Nothing is compiled, and any Op will do.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from pymc_spde._runtime.memory import require_memory
from pymc_spde._types import FitResult
from pymc_spde.distributions.node_axes import node_axes, with_mesh
from pymc_spde.distributions.quick_projection import with_quick_projections
from pymc_spde.interpreter import Program, constants_folded, merged, with_data_fixed
from pymc_spde.posterior.draws import require_probability
from pymc_spde.posterior.fitted import FittedModel, require_determined
from pymc_spde.posterior.labels import Dims, axis_labels
from pymc_spde.posterior.progress import progress
from pymc_spde.posterior.statistics import STATISTICS, RunningStatistics


def evaluate(
    idata: FitResult | xr.Dataset,
    expression: TensorVariable,
    *,
    dims: Dims = None,
    model: pm.Model | None = None,
) -> xr.DataArray:
    """Give posterior draws of an expression in the model's variables.

    The expression can be built after the fit, and the model is left as it is. ``pm.Data`` has the
    values that it holds now, and an observed variable stands for its data.

    Parameters
    ----------
    idata : InferenceData, DataTree or Dataset
        The result of `fit`, `sample` or ``pm.sample``, or its posterior group. Draws are matched
        to variables by name, so they may come from a file.
    expression : tensor
        Any function of the model's variables. A list of tensors is stacked.
    dims : str or tuple of str, optional
        A name for each of its axes. Those among the model's coords get their labels.
    model : pm.Model, optional
        Needed outside a model's context.

    Returns
    -------
    xarray.DataArray
        Along ``chain``, ``draw`` and `dims`.

    See Also
    --------
    summarize : For an expression whose draws are too many to keep.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_spde as spde
    >>> mesh, x = spde.Mesh.interval(np.linspace(-1, 2, 31)), np.linspace(0, 1, 20)
    >>> with pm.Model(coords={"site": ["west", "east"]}) as model:
    ...     u, slope = spde.Matern("u", mesh, range=0.5, sigma=1), pm.Normal("slope")
    ...     y = pm.Normal("y", slope * x + spde.project(mesh, u, x), 0.1, observed=np.sin(6 * x))
    ...     idata = spde.fit(200, random_seed=1, progressbar=False)
    >>> sites = np.array([0.25, 0.75])
    >>> at_sites = slope * sites + spde.project(mesh, u, sites)
    >>> draws = spde.evaluate(idata, at_sites, dims="site", model=model)
    >>> draws.mean(["chain", "draw"]).round().values
    array([ 1., -1.])
    """
    draws = _ExpressionDraws(FittedModel(idata, model), expression, dims)
    require_memory(
        float(draws.count) * draws.first.nbytes,
        f"Keeping {draws.count:,} draws of {draws.first.size:,} values",
        "Use spde.summarize, or take the sum or mean inside the expression.",
    )
    values = np.empty((draws.count, *draws.first.shape), draws.first.dtype)
    with progress("Evaluating", draws.count) as advance:
        for row, value in enumerate(draws.each(advance)):
            values[row] = value
    sizes = draws.fitted.sizes
    result = xr.DataArray(
        values.reshape(*sizes.values(), *draws.first.shape),
        dims=(*sizes, *draws.dims),
        coords=draws.coords,
        name=draws.name,
    )
    return with_mesh(result.assign_coords(draws.fitted.coords()), draws.node_axes)


def summarize(
    idata: FitResult | xr.Dataset,
    expression: TensorVariable,
    *,
    dims: Dims = None,
    prob: float = 0.95,
    model: pm.Model | None = None,
) -> xr.Dataset:
    """Summarise the posterior of an expression, without keeping its draws.

    The results are those of `evaluate`'s draws, exactly. The draws in hand never take more than
    0.8 GB, and an expression too large for that is evaluated once for each part of it.

    Parameters
    ----------
    idata, expression, dims, model
        As in `evaluate`.
    prob : float, default 0.95
        The probability of the equal-tailed interval.

    Returns
    -------
    xarray.Dataset
        ``mean``, ``sd``, ``lower`` and ``upper``, along `dims`. They are NaN wherever the
        expression is in any draw, as it is where a covariate is missing.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_spde as spde
    >>> mesh, x = spde.Mesh.interval(np.linspace(-1, 2, 31)), np.linspace(0, 1, 20)
    >>> with pm.Model():
    ...     u = spde.Matern("u", mesh, range=0.5, sigma=1)
    ...     y = pm.Normal("y", spde.project(mesh, u, x), 0.1, observed=np.sin(6 * x))
    ...     idata = spde.fit(200, random_seed=1, progressbar=False)
    ...     curve = pm.math.exp(spde.project(mesh, u, np.linspace(0, 1, 500)))
    ...     summary = spde.summarize(idata, curve, dims="cell", prob=0.9)
    >>> list(summary), dict(summary.sizes)
    (['mean', 'sd', 'lower', 'upper'], {'cell': 500})
    """
    require_probability(prob)
    draws = _ExpressionDraws(FittedModel(idata, model), expression, dims)
    running = RunningStatistics(draws.count, prob)
    parts = running.parts(draws.first.size)
    results = np.empty((len(STATISTICS), draws.first.size))
    with progress("Summarising", draws.count * len(parts)) as advance:
        for part in parts:
            vectors = (value.ravel()[part] for value in draws.each(advance))
            results[:, part] = running.of(vectors, part.stop - part.start)
    shape, axes = draws.first.shape, draws.node_axes
    variables = {
        name: with_mesh(xr.DataArray(result.reshape(shape), draws.coords, draws.dims), axes)
        for name, result in zip(STATISTICS, results, strict=True)
    }
    return xr.Dataset(variables, attrs={"prob": prob})


class _ExpressionDraws:
    """An expression's value in each draw, computed on demand."""

    def __init__(self, fitted: FittedModel, expression: TensorVariable, dims: Dims) -> None:
        expression = _as_tensor(expression)
        outputs, self._inputs = fitted.bound([expression])
        require_determined(outputs[0], list(self._inputs))
        outputs = with_quick_projections(merged(with_data_fixed(outputs)))
        self._program = Program(list(self._inputs), constants_folded(outputs))
        self.fitted, self.name = fitted, expression.name
        (self.node_axes,) = node_axes([expression])
        self.count = math.prod(fitted.sizes.values())
        self.first = self._at((0,) * len(fitted.sizes))
        self.dims, self.coords = axis_labels(fitted.model, expression, self.first.shape, dims)

    def _at(self, draw: tuple[int, ...]) -> np.ndarray:
        inputs = [np.asarray(values[draw]) for values in self._inputs.values()]
        return np.asarray(self._program(*inputs)[0])

    def each(self, advance: Callable[[], None]) -> Iterator[np.ndarray]:
        for draw in np.ndindex(*self.fitted.sizes.values()):
            value = self._at(draw)
            if value.shape != self.first.shape:
                raise ValueError(
                    f"The expression has shape {self.first.shape} in one draw and {value.shape} in "
                    "another. Use pm.math.where in place of a mask that depends on the draw."
                )
            yield value
            advance()


def _as_tensor(expression: object) -> TensorVariable:
    if isinstance(expression, list | tuple) and expression:
        return pt.stack([_as_tensor(part) for part in expression])
    if not isinstance(expression, TensorVariable):
        raise TypeError(
            "`expression` must be a tensor made from the model's variables, such as model['u'], "
            f"not a {type(expression).__name__}."
        )
    return expression
