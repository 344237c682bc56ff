"""Translate between PyMC's points and the sampler's vectors."""

from collections.abc import Mapping, Sequence

import numpy as np

from pymc_spde._compat import lowered
from pymc_spde.distributions.coordinates import Coordinates
from pymc_spde.distributions.field import is_field
from pymc_spde.inference.structure.missing import imputations
from pymc_spde.inference.structure.parts import Parts, Position
from pymc_spde.inference.structure.programs import Arrays
from pymc_spde.interpreter import Program, constants_folded, untraced


class Points:
    """A point holds a field in the coordinates that suit NUTS, and x holds its latent vector."""

    @untraced()
    def __init__(self, parts: Parts) -> None:
        roles, self._parts = parts.roles, parts
        graph, model = roles.graph, roles.graph.model
        self._computed = [model.rvs_to_values[rv].name for rv in parts.variables + graph.missing]
        self._others = [model.rvs_to_values[rv].name for rv in roles.others]
        to_values, to_latents = [], []
        for rv in parts.variables:
            stand_in, value = graph.stand_ins[rv], model.rvs_to_values[rv]
            transform = model.rvs_to_transforms[rv]
            if isinstance(transform, Coordinates):
                to_values.append(transform.raw(stand_in))
                to_latents.append(transform.latent(value))
            elif is_field(rv):
                inputs = graph.frozen(model.replace_rvs_by_values(rv.owner.inputs[2:]))
                to_values.append(graph.expressed([rv])[0])
                to_latents.append(graph.transforms[rv].forward(value, None, None, *inputs))
            elif rv in graph.zero_sums:
                to_values.append(graph.zero_sums[rv].raw(stand_in))
                to_latents.append(graph.zero_sums[rv].latent(*lowered([value])))
            else:
                to_values.append(stand_in)
                to_latents.append(value)
        self._names = [value.name for value in model.value_vars]
        self._dtypes = {value.name: value.dtype for value in model.value_vars}
        generator, draws = imputations(graph)
        outputs = constants_folded([*to_values, *draws.values()])
        self._to_values = Program([*parts.stand_ins, *roles.stand_ins()[2], generator], outputs)
        self._to_latents = Program(model.value_vars, constants_folded(to_latents))

    def read(self, point: Mapping[str, np.ndarray]) -> tuple[list[Position], list[np.ndarray]]:
        """Return each part's θ and x, and copies of the other variables."""
        positions = self._parts.positions(self._to_latents(*[point[name] for name in self._names]))
        return positions, [np.array(point[name]) for name in self._others]

    def write(
        self, positions: Sequence[Position], others: Arrays, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        """Return a new point, in the model's order, with fresh draws of any missing responses."""
        own = self._parts.imputer(rng)
        values = [*self._to_values(*self._parts.values(positions), *others, own), *others]
        found = dict(zip(self._computed + self._others, values, strict=True))
        return {name: np.array(found[name], self._dtypes[name]) for name in self._names}
