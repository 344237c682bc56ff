"""Record draws without compiling anything, and only those that the user asked for."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends import NDArray
from pymc.backends.base import MultiTrace
from pytensor.graph import Variable

from pymc_spde._compat import lowered, replace_posterior
from pymc_spde._graph_types import Tensor, Value
from pymc_spde._runtime import memory
from pymc_spde._runtime.workers import shared_array
from pymc_spde._types import FitResult
from pymc_spde.inference.structure.missing import imputations
from pymc_spde.inference.structure.parts import Parts
from pymc_spde.interpreter import Program, constants_folded, rebuilt, untraced

# Under this name a step's statistics may bring a trace's inputs, in place of PyMC's point.
INPUTS = "trace_inputs"


def recorded_variables(model: pm.Model, var_names: Sequence[str] | None) -> list[Tensor]:
    """List the free variables and deterministics to record."""
    variables = {variable.name: variable for variable in model.unobserved_RVs}
    names = [var_names] if isinstance(var_names, str) else var_names
    if unknown := [name for name in names or () if name not in variables]:
        raise ValueError(f"var_names holds {unknown}, but the model has {list(variables)}.")
    return [variable for name, variable in variables.items() if names is None or name in names]


class Trace(NDArray):
    """PyMC's in-memory trace, with its variables evaluated by NumPy."""

    @classmethod
    def of(
        cls, model: pm.Model, inputs: Mapping[Variable, Value], outputs: Mapping[str, Tensor]
    ) -> Self:
        """Record the named expressions of the inputs, each of which comes with an example."""
        program = Program(list(inputs), constants_folded(lowered(list(outputs.values()))))
        values = dict(zip(outputs, map(np.asarray, program(*inputs.values())), strict=True))
        return cls(
            model=model,
            vars=[output.type(name) for name, output in outputs.items()],
            fn=program,
            var_shapes={name: value.shape for name, value in values.items()},
            var_dtypes={name: value.dtype for name, value in values.items()},
        )

    @classmethod
    @untraced()
    def of_parts(cls, parts: Parts, var_names: Sequence[str] | None) -> Self:
        """Record variables from the parts' values, and a generator for any missing responses."""
        graph = parts.roles.graph
        variables = recorded_variables(graph.model, var_names)
        generator, draws = imputations(graph)
        expressions = rebuilt(graph.expressed(variables), draws)
        outputs = dict(zip([v.name for v in variables], expressions, strict=True))
        example = parts.values([(part.start, part.start_x) for part in parts.models])
        inputs = dict(zip(parts.stand_ins, example, strict=True))
        return cls.of(graph.model, inputs | {generator: np.random.default_rng(0)}, outputs)

    def setup(self, *args: Any, **kwargs: Any) -> None:
        """Allocate afresh: PyMC gives each chain a shallow copy of one trace."""
        self.samples: dict[str, np.ndarray] = {}
        super().setup(*args, **kwargs)

    def setup_shared(self, draws: int) -> None:
        """Allocate one chain, in memory that forked processes can write to."""
        self.draws, kinds = draws, self.var_dtypes
        self.samples = {k: shared_array((draws, *self.var_shapes[k]), kinds[k]) for k in kinds}

    def record(
        self, point: Mapping[str, Value], statistics: list[dict[str, Any]], **kwargs: Any
    ) -> None:
        """Add a draw, as ``pm.sample`` asks."""
        inputs = statistics[0].pop(INPUTS, point.values())
        super().record(dict(enumerate(inputs)), statistics, **kwargs)

    def write(self, row: int, values: Sequence[Value]) -> None:
        """Fill any row with what ``fn`` has made of the inputs."""
        for name, value in zip(self.varnames, values, strict=True):
            self.samples[name][row] = value

    def finish(self, chain: int, count: int, *samplers: dict[str, np.ndarray]) -> None:
        """Keep so many written rows as the chain of this number, with any samplers' statistics."""
        self.chain, self.draw_idx, self._stats = chain, count, list(samplers)
        self.sampler_vars = [{name: v.dtype for name, v in own.items()} for own in samplers]
        self.samples = {name: values[:count] for name, values in self.samples.items()}

    def as_result(self) -> FitResult:
        """Give what ``pm.to_inference_data`` would for this one chain, but in the same memory."""
        # PyMC copies what it converts. So it gets one draw, which is enough to label them all.
        result = pm.to_inference_data(MultiTrace([self[:1]]), model=self.model)
        first = result.posterior
        coords = {name: coord.variable for name, coord in first.coords.items()}
        coords["draw"] = first["draw"].item() + np.arange(len(self))
        variables = {
            name: (variable.dims, self.samples[name][None], variable.attrs)
            for name, variable in first.data_vars.items()
        }
        replace_posterior(result, xr.Dataset(variables, coords, first.attrs))
        return result

    def require_memory(self, rows: int, besides: float, *, is_copied: bool = True) -> None:
        """Refuse a run whose draws, with ``besides`` bytes of working memory, cannot fit.

        Handing the draws to ArviZ copies them, unless ``as_result`` does it.
        """
        sizes = {name: math.prod(shape) for name, shape in self.var_shapes.items()}
        width, spare = sum(sizes.values()), memory.total_memory() - besides
        row_bytes = 8.0 * width * (2 if is_copied else 1)
        if width and spare > 0:
            largest = max(sizes, key=sizes.__getitem__)
            remedy = (
                f"At most {int(spare // row_bytes):,} draws would fit, and {largest!r} has "
                f"{sizes[largest]:,} of the values. Leave the field out with var_names=[...], keep "
                "fewer draws (sample's thin= spaces them out), or use a coarser mesh."
            )
        else:
            remedy = f"Without any draws it needs {besides / 1e9:,.1f} GB. Use a coarser mesh."
        what = f"Keeping {rows:,} draws of {width:,} values"
        memory.require_memory(rows * row_bytes + besides, what, remedy)
