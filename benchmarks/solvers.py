"""The iterative solver's answers beside the Cholesky solver's, and the rates of its kernels."""

import timeit

import numpy as np
import series
from long_series import FINE
from problems import RANGE, long_survey
from report import rounded
from threadpoolctl import threadpool_limits

import pymc_spde as spde
from pymc_spde.linalg import Pattern
from pymc_spde.linalg.iterative.lanes import LANES, zeros
from pymc_spde.linalg.iterative.packed import Packer, backward, forward
from pymc_spde.linalg.iterative.recursion import add_product


def both_solvers():
    rows = []
    for make in series.MODELS:
        options = {"model": series.built(make), "random_seed": 1, "progressbar": False}
        found, exact = (
            spde.fit(2000, solver=name, **options).posterior for name in ("iterative", "cholesky")
        )
        means, sds = series.disagreement(found, exact)
        gap = found.attrs["log_marginal_likelihood"] - exact.attrs["log_marginal_likelihood"]
        error = found.attrs["log_marginal_likelihood_se"]
        rows.append(
            {
                "model": make.__doc__,
                "means, in sds": f"{means:.2f}",
                "sds": f"{sds:.0%}",
                "Monte Carlo error": f"{found.attrs['monte_carlo_error']:.2f}",
                "log marginal (se)": f"{gap:+.2f} ({error:.2f})",
                "iterations": f"{found.attrs['iterations']:.1f}",
            }
        )
        print(rows[-1], flush=True)
    return rows


def quickest(call):
    return min(timeit.repeat(call, number=1, repeat=6))


@threadpool_limits.wrap(1)
def kernel_rates(times=100):
    """Pass through all times, as an iteration does, so that each factor comes from memory."""
    pattern, values = Pattern.split(spde.Matern.precision(long_survey(1, edge=FINE)[0], RANGE, 1))
    packer, nodes = Packer(pattern), pattern.shape[0]
    factors = np.empty((times, packer.size), np.float32)
    for factor in factors:
        packer.factorize(values, factor)
    square = np.ones((2000, 2000), np.float32)
    arithmetic = 2 * len(square) ** 3 / quickest(lambda: square @ square)
    bandwidth = factors.nbytes / quickest(lambda: factors.view(np.int32).max())
    block = zeros(times * nodes, np.empty((0, LANES), np.float32)).reshape(times, nodes, LANES)
    places = pattern.indptr.view(np.uint32), pattern.indices.view(np.uint32)

    def solves(slices):
        for factor, x in zip(factors, slices, strict=True):
            forward(packer.groups, factor, x)
            backward(packer.groups, factor, x)

    def products():
        for t in range(times):
            add_product(*places, values, 1.0, block[t - 1], block[t])

    vector = np.zeros((times, nodes))
    kernels = {
        f"triangular solves, {LANES} at once": (lambda: solves(block), 2 * LANES * factors.size),
        "triangular solves, one vector": (lambda: solves(vector), 2 * factors.size),
        f"products with Q, {LANES} at once": (products, LANES * times * pattern.nnz),
    }
    sizes = factors.nbytes + block.nbytes, factors.nbytes + vector.nbytes, block.nbytes
    rows = []
    for (name, (call, multiplications)), size in zip(kernels.items(), sizes, strict=True):
        seconds = quickest(call)
        rate = 2 * multiplications / seconds
        rows.append(
            {
                "kernel": name,
                "GFlop/s": rounded(rate / 1e9),
                f"of a dense product's {arithmetic / 1e9:.0f}": f"{rate / arithmetic:.0%}",
                "GB/s": rounded(size / seconds / 1e9),
                f"of plain reading's {bandwidth / 1e9:.0f}": f"{size / seconds / bandwidth:.0%}",
            }
        )
    return rows
