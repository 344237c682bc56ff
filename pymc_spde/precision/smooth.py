"""A smooth curve, as a random walk of order 1 or 2 on any knots (Lindgren and Rue, 2008).

Order 1 penalises the slope, with the precision D. Order 2 penalises the curvature, with D C⁻¹ D
less its boundary rows. That leaves a straight line free, so the rise from the first knot to the
last gets a normal prior of its own. The curve's integral is zero. Scaling the structure to a
typical variance of one removes the covariate's units.

Curvature divides by the gaps between knots, so crowded knots would be lost in rounding. The curve
then bends only at some of them, and all but follows the chord at those between.
"""

import numpy as np
from scipy import sparse

from pymc_spde.fem.matrices import cell_sizes, lumped_mass
from pymc_spde.mesh import Mesh, space_of
from pymc_spde.precision.base import Condition, Family, Parameters, Precision, Scaled
from pymc_spde.precision.intrinsic import Intrinsic, Structure
from pymc_spde.precision.parameters import is_positive

# The sd of the rise, in sigmas. A multiple of sigma suits any units of the response. This one
# makes the line about three times the size of the bends, so a straight effect is fitted with a
# small sigma, while draws from the prior stay believable.
_RISE = 10.0
# On a unit length, this is the curve's mean variance about its line, before it is scaled.
_VARIANCE = 1 / 420
# The rounding error of xᵀRx for a curve of unit size, at worst. From 2e-5, it misleads `fit`.
_HARMLESS_ROUNDING, _TOLERATED_ROUNDING = 1e-6, 1e-5
# Among crowded knots, the curve bends no more often than this, as a share of their span.
_LEAST_GAP = 1 / 400
# A curve's sd about a chord of twice that length, in sigmas.
_OFF_CHORD = 1e-3


class SmoothFamily(Family):
    """The parameter is ``sigma``."""

    scales = ("sigma",)

    def __init__(self, mesh: Mesh, order: int) -> None:
        self.mesh, self.shape = mesh, (mesh.n_nodes,)
        # On a unit length, so that nothing overflows whatever the units.
        lengths = cell_sizes(mesh) / cell_sizes(mesh).sum()
        weights = lumped_mass(mesh) / lumped_mass(mesh).sum()
        knots, is_periodic = np.r_[0, np.cumsum(lengths)], space_of(mesh).period is not None
        # One row for each of `knots`, of which the last is the first again on a circle.
        values = sparse.eye_array(mesh.n_nodes, format="csr")[np.arange(len(knots)) % mesh.n_nodes]
        if order == 1:
            differences = sparse.diags_array(lengths**-0.5) @ (values[1:] - values[:-1])
        else:
            differences = _bends(values, lengths, is_periodic)
            if _rounding(differences) > _HARMLESS_ROUNDING:
                differences = _thinned_bends(values, knots, is_periodic)
        if order == 2 and not is_periodic:
            self.structure = _with_line(differences, weights, knots)
        else:
            sd = _typical_sd(Structure(differences, weights).variances, weights)
            self.structure = Structure(sd * differences, weights)

    def precision(self, parameters: Parameters) -> Precision:
        """Build the precision."""
        return Scaled(Intrinsic(self.structure), 1 / parameters["sigma"])

    def conditions(self, parameters: Parameters) -> list[Condition]:
        """List what valid parameters satisfy."""
        return [(is_positive(parameters["sigma"]), "sigma is positive and finite")]


def _typical_sd(variances: np.ndarray, weights: np.ndarray) -> float:
    """Take the geometric mean along the line, which does not depend on where knots crowd."""
    return float(np.exp(weights @ np.log(variances) / 2))


def _with_line(bends: sparse.csr_array, weights: np.ndarray, knots: np.ndarray) -> Structure:
    """Scale the bends by the curve's variance about its least-squares line, and add the rise."""
    rise = sparse.csr_array(([-1.0, 1.0], ([0, 0], [0, len(knots) - 1])))
    raw = Structure(sparse.vstack([bends, rise], "csr"), weights)
    line = knots - weights @ knots
    to_slope = weights * line / (weights @ line**2)
    with_slope = raw.covariance_with(to_slope)
    about_line = raw.variances - 2 * line * with_slope + line**2 * (to_slope @ with_slope)
    sd = _typical_sd(about_line, weights)
    return Structure(sparse.vstack([sd * bends, rise / _RISE], "csr"), weights)


def _bends(values: sparse.csr_array, lengths: np.ndarray, is_periodic: bool) -> sparse.csr_array:
    """Give the change of slope at each inner knot, over its standard deviation."""
    slopes = sparse.diags_array(1 / lengths) @ (values[1:] - values[:-1])
    after = np.arange(0 if is_periodic else 1, len(lengths))
    variances = (lengths[after] + lengths[after - 1]) / 2
    return sparse.diags_array(variances**-0.5) @ (slopes[after] - slopes[after - 1])


def _rounding(differences: sparse.csr_array) -> float:
    return float(np.finfo(float).eps * np.sum(differences.data**2) * _VARIANCE)


def _thinned_bends(
    values: sparse.csr_array, knots: np.ndarray, is_periodic: bool
) -> sparse.csr_array:
    """Give the bends at knots that are far enough apart, and the others' offsets from chords."""
    following, kept = np.searchsorted(knots, knots + _LEAST_GAP), [0]
    while knots[min(following[kept[-1]], len(knots) - 1)] < 1 - _LEAST_GAP:
        kept.append(following[kept[-1]])
    ends = np.array([*kept, len(knots) - 1])
    between = np.setdiff1d(np.arange(len(knots)), ends)
    left, right = (ends[np.searchsorted(ends, between) - side] for side in (1, 0))
    share = sparse.diags_array((knots[between] - knots[left]) / (knots[right] - knots[left]))
    offsets = values[between] - values[left] - share @ (values[right] - values[left])
    bends = _bends(values[ends], np.diff(knots[ends]), is_periodic)
    differences = sparse.vstack([bends, offsets / (_OFF_CHORD * _VARIANCE**0.5)], "csr")
    if len(ends) < 3 or _rounding(differences) > _TOLERATED_ROUNDING:
        raise ValueError(
            f"The {values.shape[1]:,} knots are too many or too close for order=2, and rounding "
            "would spoil the curve. Use fewer, such as np.linspace(x.min(), x.max(), 50), or "
            "order=1."
        )
    return differences
