"""Check the arguments of Matern and Barrier, and turn them into a family and its parameters."""

import numpy as np
from pytensor.graph import Variable
from pytensor.tensor import TensorLike
from scipy import sparse

from pymc_spde._arguments import as_count, require_choice
from pymc_spde._graph_types import Tensor
from pymc_spde._warnings import warn
from pymc_spde.distributions.field import completed, is_field
from pymc_spde.distributions.over import Over
from pymc_spde.distributions.priors import warn_of_planar_prior
from pymc_spde.interpreter import evaluate, is_constant
from pymc_spde.linalg.anchors import Anchors
from pymc_spde.mesh import Mesh, require_mesh, space_of
from pymc_spde.precision.barrier import land_cells
from pymc_spde.precision.base import Family, with_prefix
from pymc_spde.precision.given import read_precision
from pymc_spde.precision.matern import MaternFamily
from pymc_spde.precision.operator import Discretisation
from pymc_spde.precision.parameters import as_parameter

# Each order multiplies Q's condition number by (range / edge)², and doubles hold 16 digits.
_MAX_ALPHA = 6
# As a share of the area. A range of a few domains is then thousands of times such a part's width.
_SMALLEST_PART = 1e-6

NO_BARRIER = object()


def read_matern(
    mesh: Mesh,
    range: TensorLike,
    sigma: TensorLike,
    *,
    alpha: TensorLike = 2,
    mass: str = "consistent",
    anisotropy: object = None,
    boundary: str = "neumann",
    normalize: bool = False,
    zero_integral: bool = False,
    noise: object = None,
    over: Over = None,
    max_alpha: float = 3,
    rational_order: int = 2,
    barrier: object = NO_BARRIER,
    fraction: TensorLike | None = None,
) -> tuple[Family, dict[str, Tensor]]:
    """Return the family and its parameters. The arguments are those of Matern and Barrier."""
    require_mesh(mesh)
    require_choice("mass", mass, ("consistent", "lumped"))
    require_choice("boundary", boundary, ("neumann", "dirichlet", "robin"))
    require_choice("rational_order", as_count(rational_order, "rational_order"), (2, 3, 4))
    parameters = {
        "range": as_parameter(range, "range", (mesh.n_nodes,)),
        "sigma": as_parameter(sigma, "sigma", (mesh.n_nodes,)),
        "alpha": as_parameter(alpha, "alpha"),
    }
    warn_of_planar_prior(parameters["range"], f"this {space_of(mesh).kind}", space_of(mesh).dim)
    fixed_alpha = _fixed_alpha(mesh, parameters["alpha"], max_alpha)
    if anisotropy is not None:
        parameters |= _read_anisotropy(mesh, anisotropy)
    land = None
    if barrier is not NO_BARRIER:
        land, parameters["fraction"] = land_cells(mesh, barrier), as_parameter(fraction, "fraction")
    noise_family = None
    if noise is not None:
        if fixed_alpha is None or fixed_alpha % 2 or boundary == "dirichlet":
            raise ValueError(
                "noise= replaces Q_f in Q = K Q_f K, so it needs an even alpha and one unknown per "
                "node. Use alpha=2 or 4, with a Neumann or Robin boundary."
            )
        noise_family, noise_parameters = _read_noise(mesh, noise)
        parameters |= with_prefix("noise_", noise_parameters)
    discretisation = Discretisation(mesh, mass, boundary, anisotropy is not None, land)
    if boundary == "neumann":
        _warn_of_specks(discretisation)
    family = MaternFamily(
        mesh,
        discretisation,
        fixed_alpha,
        float(max_alpha),
        rational_order,
        noise_family,
        bool(normalize),
        bool(zero_integral),
    )
    return completed(family, parameters, over)


def numeric_precision(family: Family, parameters: dict[str, Tensor]) -> sparse.csr_array:
    """Evaluate a family's precision matrix for plain numbers."""
    if symbolic := [name for name, value in parameters.items() if not is_constant(value)]:
        raise TypeError(f"precision() takes plain numbers, but {symbolic[0]} is symbolic.")
    precision = family.precision(parameters)
    basis = precision.basis
    if precision.constraints is not None or (basis is not None and max(basis.sum(axis=1)) > 1):
        raise ValueError(
            "A field with fractional alpha or a zero integral has no sparse precision of its own. "
            "Use .dist() with pm.logp or pm.draw."
        )
    matrix = precision.matrix
    values = evaluate(matrix.values)
    return matrix.pattern.matrix((values + values[matrix.pattern.transposed[1]]) / 2).copy()


def _warn_of_specks(discretisation: Discretisation) -> None:
    """Warn of a tiny separate part, whose variance is inversely proportional to its area."""
    anchors = Anchors.of(discretisation.pattern)
    areas = np.bincount(anchors.parts, sum(discretisation.areas))
    if len(specks := anchors.nodes[areas < _SMALLEST_PART * areas.sum()]):
        warn(
            f"The mesh has tiny separate parts ({len(specks)} of them), such as at nodes "
            f"{specks[:5].tolist()}. The field's variance is enormous there, and rounding can "
            "spoil the whole fit. Remove them with cutoff=, or join them by meshing the land too, "
            "with Mesh.from_points(boundary=)."
        )


def _fixed_alpha(mesh: Mesh, alpha: TensorLike, max_alpha: float) -> float | None:
    fixed = float(evaluate(alpha)) if is_constant(alpha) else None
    name, value = ("max_alpha", max_alpha) if fixed is None else ("alpha", fixed)
    least = space_of(mesh).dim / 2
    if not (least < value <= _MAX_ALPHA or fixed == 1 == least):
        raise ValueError(
            f"{name} must be above {least:g} and at most {_MAX_ALPHA}, not {value:g}. "
            f"For Matérn smoothness nu, use alpha = nu + {least:g}."
        )
    return fixed


def _read_anisotropy(mesh: Mesh, anisotropy: object) -> dict[str, Tensor]:
    if not space_of(mesh).has_directions:
        raise ValueError(
            f"anisotropy needs directions that are the same everywhere, which a mesh of kind "
            f"{space_of(mesh).kind!r} lacks. Use it on a flat mesh, or in a volume."
        )
    if space_of(mesh).dim == 3:
        if isinstance(anisotropy, tuple | list):
            raise TypeError("In a volume, anisotropy is one number: the range down over across.")
        return {"ratio": as_parameter(anisotropy, "anisotropy")}
    if not isinstance(anisotropy, tuple | list | np.ndarray) or len(anisotropy) != 2:
        raise TypeError("anisotropy must be a pair (ratio, angle), with the angle in radians.")
    names = ("ratio", "angle")
    return {name: as_parameter(value, name) for name, value in zip(names, anisotropy, strict=True)}


def _read_noise(mesh: Mesh, noise: object) -> tuple[Family, dict[str, Tensor]]:
    family: Family
    if isinstance(noise, Variable) and is_field(noise):
        family, parameters = noise.owner.op.family, noise.owner.op.parameters(noise.owner.inputs)
        mean, precision = parameters.pop("mu", None), family.precision(parameters)
        is_plain = precision.basis is None and precision.constraints is None and noise.ndim == 1
        if noise.name or not is_plain or not (mean is None or _is_zero(mean)):
            raise ValueError(
                "A field given as noise= must be unnamed (made by .dist()), with mean zero, a "
                "whole alpha, and no time axis, Dirichlet boundary or zero integral."
            )
    else:
        family, parameters = read_precision(noise, "noise")
    if family.shape != (mesh.n_nodes,) or family.mesh not in (None, mesh):
        raise ValueError(
            f"noise belongs to another mesh: it has {family.shape[-1]} rows, and this mesh has "
            f"{mesh.n_nodes} nodes. Build it on the field's own mesh."
        )
    return family, parameters


def _is_zero(tensor: Tensor) -> bool:
    return is_constant(tensor) and not np.any(evaluate(tensor))
