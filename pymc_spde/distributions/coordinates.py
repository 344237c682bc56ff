"""Transforms whose value is a field's latent vector, or a linear map of it."""

from __future__ import annotations

from collections.abc import Sequence

import pytensor.tensor as pt
from pymc.logprob.transform_value import TransformedValue
from pymc.logprob.transforms import Transform
from scipy import sparse

from pymc_spde._graph_types import Tensor
from pymc_spde.precision.base import Family
from pymc_spde.precision.density import to_field, to_latent


def flatten(family: Family, field: Tensor) -> Tensor:
    """Join the field's own axes into one."""
    count = len(family.shape)
    field = pt.specify_shape(field, (None,) * (field.ndim - count) + family.shape)
    return field if count == 1 else field.flatten(field.ndim - count + 1)


def unflatten(family: Family, flat: Tensor) -> Tensor:
    """Undo ``flatten``."""
    field = (
        flat if len(family.shape) == 1 else flat.reshape((*tuple(flat.shape)[:-1], *family.shape))
    )
    return pt.specify_shape(field, (None,) * (flat.ndim - 1) + family.shape)


class Coordinates(Transform):
    """The latent vector itself, which the block sampler works in.

    A fractional field's is longer than the field, and a Dirichlet field's is shorter.
    """

    name = "latent"

    def __init__(
        self, family: Family, names: tuple[str, ...], basis: sparse.csr_array | None
    ) -> None:
        self.family, self.names, self.basis = family, names, basis

    @staticmethod
    def behind(value: Tensor) -> tuple[Coordinates, Tensor] | None:
        """Find the coordinates and raw value from which PyMC computed a field's value."""
        if value.owner and isinstance(value.owner.op, TransformedValue):
            raw = value.owner.inputs[1]
            if isinstance(transform := getattr(raw.tag, "transform", None), Coordinates):
                return transform, raw
        return None

    def _parameters(self, inputs: Sequence[Tensor]) -> dict[str, Tensor]:
        return dict(zip(self.names, inputs[2:], strict=True))

    def latent(self, raw: Tensor, *inputs: Tensor) -> Tensor:
        """Map these coordinates to the latent vector."""
        return raw

    def raw(self, latent: Tensor, *inputs: Tensor) -> Tensor:
        """Undo ``latent``."""
        return latent

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        """Map a field to these coordinates."""
        parameters = self._parameters(inputs)
        flat = flatten(self.family, value - parameters.get("mu", 0.0))
        return self.raw(to_latent(self.basis, flat), *inputs)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        """Map these coordinates to the field."""
        parameters = self._parameters(inputs)
        flat = to_field(self.basis, self.latent(value, *inputs))
        field = unflatten(self.family, flat)
        return field + parameters["mu"] if "mu" in parameters else field

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        """Return the log-determinant of ``latent``'s Jacobian."""
        return pt.zeros_like(value[..., 0]) if value.ndim > 1 else pt.zeros((), value.dtype)
