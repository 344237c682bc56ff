"""A model as parts that share no latent or hyperparameter, and so can be fitted one by one."""

from collections.abc import Sequence

import numpy as np
from pytensor.graph import Variable

from pymc_spde._graph_types import Value
from pymc_spde.inference.structure.latent_model import LatentModel, SolverChoice
from pymc_spde.inference.structure.roles import Roles

Position = tuple[np.ndarray, np.ndarray]


class Parts:
    """The parts, whose θ and x make up a *position* each.

    Attributes
    ----------
    variables
        The latents and hyperparameters, part by part.
    """

    def __init__(self, roles: Roles, is_iterative: SolverChoice = lambda *_: False) -> None:
        self.roles = roles
        self.models = [LatentModel(part, is_iterative) for part in roles.parts()]
        owned = (model.roles.latents + model.roles.hyperparameters for model in self.models)
        self.variables = [rv for variables in owned for rv in variables]

    @property
    def stand_ins(self) -> list[Variable]:
        """The stand-ins of ``variables``."""
        return [self.roles.graph.stand_ins[rv] for rv in self.variables]

    def values(self, positions: Sequence[Position]) -> list[np.ndarray]:
        """Return the values of ``stand_ins``."""
        pairs = zip(self.models, positions, strict=True)
        return [v for m, (theta, x) in pairs for v in m.x.split(x) + m.theta.split(theta)]

    def imputer(self, rng: np.random.Generator) -> np.random.Generator | None:
        """Return a generator for one draw's missing responses, if there are any."""
        return rng.spawn(1)[0] if self.roles.graph.missing else None

    def trace_inputs(self, positions: Sequence[Position], rng: np.random.Generator) -> list[Value]:
        """Return all that one draw's recorded variables are computed from."""
        return [*self.values(positions), self.imputer(rng)]

    def positions(self, values: Sequence[np.ndarray]) -> list[Position]:
        """Undo ``values``."""
        remaining, found = iter(values), []
        for model in self.models:
            x, theta = (p.join([next(remaining) for _ in p.shapes]) for p in (model.x, model.theta))
            found.append((theta, x))
        return found
