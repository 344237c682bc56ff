"""The default transform of a field, which lets NUTS sample it."""

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import _default_transform

from pymc_spde._graph_types import Tensor
from pymc_spde.distributions.coordinates import Coordinates
from pymc_spde.distributions.field import FieldRV
from pymc_spde.distributions.typical import typical_values
from pymc_spde.interpreter import evaluate, untraced
from pymc_spde.ops.matrix import constant
from pymc_spde.precision.base import Precision


class Whitening(Coordinates):
    """Coordinates that are white noise at one fixed set of parameters.

    The map never changes, so it is factorised once and adds no factorisation to a gradient.
    """

    name = "whitened"

    def __init__(self, op: FieldRV, reference: dict[str, np.ndarray]) -> None:
        super().__init__(op.family, op.names, op.basis)
        self.reference = reference

    def _fixed(self) -> Precision:
        return self.family.precision({k: constant(v) for k, v in self.reference.items()})

    @untraced()
    def latent(self, raw: Tensor, *inputs: Tensor) -> Tensor:
        """Map these coordinates to the latent vector."""
        return self._fixed().color(raw)

    @untraced()
    def raw(self, latent: Tensor, *inputs: Tensor) -> Tensor:
        """Undo ``latent``."""
        fixed = self._fixed()
        return pt.specify_shape(fixed.whiten(latent), (*latent.type.shape[:-1], fixed.rank))

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        """Return the log-determinant of ``latent``'s Jacobian."""
        return super().log_jac_det(value) - self._fixed().logdet / 2


@_default_transform.register(FieldRV)
def _whitening(op: FieldRV, rv: Tensor) -> Coordinates:
    family, names = op.family, op.names
    reference = family.reference(dict(zip(names, typical_values(rv.owner.inputs[2:]), strict=True)))
    if "sigma" in reference:  # a prior centred on zero still needs some scale
        scale = np.mean(np.abs(reference["sigma"]))
        reference["sigma"] = np.array(scale if 0 < scale < np.inf else 1.0)
    fixed = {name: constant(value) for name, value in reference.items()}
    is_valid = all(evaluate(condition) for condition, _ in family.conditions(fixed))
    if is_valid and (family.mesh is not None or evaluate(family.precision(fixed).logdet) > -np.inf):
        return Whitening(op, reference)
    if family.precision(fixed).constraints is not None:
        raise ValueError(
            "The priors of this field's parameters are centred on values that are out of range. "
            "Give each a prior on its valid values."
        )
    return Coordinates(family, names, op.basis)
