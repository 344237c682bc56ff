"""The kernels that pass through time.

Blocks hold the slices one after another. A Kronecker sum comes as five arrays: for each term a row
of CSR bounds, their columns and values, and for each term its diagonal in time and the entries
below that, with a zero before the first time and after the last. A slice's factor Lₜ is the row
``which[t]`` of ``factors``.
"""

from pymc_spde._runtime.jit import Array, Arrays, kernel
from pymc_spde.linalg.iterative.lanes import fma, load, store, zero
from pymc_spde.linalg.iterative.packed import backward, forward


@kernel
def add_product(
    start: Array, column: Array, values: Array, scale: float, x: Array, y: Array
) -> None:
    """Add to the block y a multiple of a CSR matrix times x."""
    for i in range(len(start) - 1):
        total = zero(x)
        for p in range(start[i], start[i + 1]):
            total = fma(values[p], load(x, column[p]), total)
        store(y, i, fma(scale, total, load(y, i)))


@kernel
def _add_scaled(scale: float, x: Array, y: Array) -> None:
    for i in range(len(y)):
        store(y, i, fma(scale, load(x, i), load(y, i)))


@kernel
def _clear(x: Array) -> None:
    for i in range(len(x)):
        store(x, i, zero(x))


@kernel
def simulate(
    groups: Arrays, factors: Array, which: Array, terms: Arrays, z: Array, y: Array
) -> None:
    """Set yₜ = Lₜ⁻ᵀ(zₜ − Lₜ⁻¹ Qₜ,ₜ₋₁ yₜ₋₁), from the first time on."""
    start, column, values, _, below = terms
    width = start.shape[1] - 1
    for t in range(len(which)):
        here, is_linked = y[t * width : (t + 1) * width], False
        _clear(here)
        for k in range(len(start)):
            if below[k, t] != 0.0:
                add_product(start[k], column, values, -below[k, t], y[(t - 1) * width :], here)
                is_linked = True
        if is_linked:
            forward(groups, factors[which[t]], here)
        _add_scaled(1.0, z[t * width :], here)
        backward(groups, factors[which[t]], here)


@kernel
def simulate_transposed(
    groups: Arrays, factors: Array, which: Array, terms: Arrays, y: Array, b: Array, scratch: Array
) -> None:
    """Overwrite b with the transpose of ``simulate`` applied to b + Qy. ``scratch`` has two slices.

    The product with Q and the recursion's own share one product in space.
    """
    start, column, values, diagonal, below = terms
    width = start.shape[1] - 1
    mixed, carried = scratch[:width], scratch[width:]
    _clear(carried)
    for t in range(len(which) - 1, -1, -1):
        here, is_linked = b[t * width : (t + 1) * width], False
        before, now, after = max(t - 1, 0) * width, t * width, min(t + 1, len(which) - 1) * width
        for k in range(len(start)):
            earlier, own, later = below[k, t], diagonal[k, t], below[k, t + 1]
            is_linked |= earlier != 0.0
            if own != 0.0:
                for i in range(width):
                    row = fma(later, load(y, after + i), fma(-later, load(carried, i), zero(y)))
                    row = fma(earlier, load(y, before + i), row)
                    store(mixed, i, fma(own, load(y, now + i), row))
                add_product(start[k], column, values, 1.0, mixed, here)
        forward(groups, factors[which[t]], here)
        if is_linked:
            for i in range(width):
                store(carried, i, load(here, i))
            backward(groups, factors[which[t]], carried)


@kernel
def add_sum_over_time(terms: Arrays, y: Array, total: Array, scratch: Array) -> None:
    """Add the slices of Qy to the first slice of ``total``."""
    start, column, values, diagonal, below = terms
    width = start.shape[1] - 1
    mixed = scratch[:width]
    for k in range(len(start)):
        _clear(mixed)
        for t in range(diagonal.shape[1]):
            scale = below[k, t] + diagonal[k, t] + below[k, t + 1]
            if scale != 0.0:
                _add_scaled(scale, y[t * width :], mixed)
        add_product(start[k], column, values, 1.0, mixed, total)


@kernel
def add_outer_products(rows: Array, left: Arrays, right: Arrays, y: Array, total: Array) -> None:
    """Add leftᵀ right y to ``total``, for two CSR matrices whose rows are taken in this order."""
    (left_start, left_column, left_values), (start, column, values) = left, right
    for row in rows:
        product = zero(y)
        for p in range(start[row], start[row + 1]):
            product = fma(values[p], load(y, column[p]), product)
        for p in range(left_start[row], left_start[row + 1]):
            store(total, left_column[p], fma(left_values[p], product, load(total, left_column[p])))


@kernel
def add_gathered(sources: Array, x: Array, y: Array) -> None:
    """Add to each row of y the row of x that is its source, unless that is −1."""
    for i in range(len(sources)):
        if sources[i] >= 0:
            store(y, i, fma(1.0, load(x, sources[i]), load(y, i)))


@kernel
def add_scattered(targets: Array, y: Array, x: Array) -> None:
    """Apply the transpose of ``add_gathered``."""
    for i in range(len(targets)):
        if targets[i] >= 0:
            store(x, targets[i], fma(1.0, load(y, i), load(x, targets[i])))
