"""A root of H that is exact to a tolerance, and takes the place of a Cholesky factor.

With the preconditioner G, T = GᵀHG is near the identity, and G T^(−1/2) turns white noise into a
draw from N(0, H⁻¹). That map is linear, and smooth in H, as a factor's is. Only the determinant is
an estimate: log|T| is averaged over *probes* of random signs, which a seed keeps the same for every
H, so that its error changes smoothly too.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from pymc_spde._runtime.workers import in_threads
from pymc_spde.linalg.iterative.lanczos import Krylov
from pymc_spde.linalg.iterative.lanes import LANES, from_block, to_block
from pymc_spde.linalg.iterative.preconditioner import Preconditioner
from pymc_spde.linalg.products import writable

Result = TypeVar("Result")

# The squared errors that are allowed, in H's own norm, which bounds that of every linear function
# in its standard deviations. A draw's is this share of its square, up to the second number in all,
# which keeps its log-density right too. The last is a mean's.
_DRAW_SHARE, _DRAW_ERROR, _MEAN_ERROR = 1e-6, 1e-2, 1e-4
# Blocks are in single precision, at twice the speed, if rounding errors of this relative size
# would be within the tolerance. It is ten times the real size, as their growth is only estimated.
_ROUNDING = 6e-7
# A vector whose square is over this would overflow in single precision.
_HUGE = 1e60


@dataclass
class Effort:
    """The runs of Lanczos's method so far, their iterations, and those that did not converge."""

    solves: int = 0
    iterations: int = 0
    unconverged: int = 0


class IterativeRoot:
    """R, with RRᵀ = H. Every method acts on the last axis of its argument.

    Parameters
    ----------
    preconditioner : Preconditioner
    seeds : list of int
        One for each block of probes.
    threads : int
        How many blocks may be solved at once. The results do not depend on it.
    effort : Effort
        Where the work is counted.
    """

    def __init__(
        self, preconditioner: Preconditioner, seeds: Sequence[int], threads: int, effort: Effort
    ) -> None:
        self._preconditioner, self._threads, self._effort = preconditioner, threads, effort
        self.seeds, self._sources = seeds, preconditioner.system.sources
        self.size, self._log_forms = preconditioner.system.size, dict[int, np.ndarray]()
        self._tolerance = min(_DRAW_SHARE * self.size, _DRAW_ERROR)
        is_tame = self.size * (_ROUNDING * preconditioner.magnification) ** 2 < self._tolerance
        self._dtype = np.float32 if is_tame else np.float64

    def half_solve(self, b: np.ndarray) -> np.ndarray:
        """Return R⁻¹b."""

        def solved(block: np.ndarray) -> np.ndarray:
            return self._run(self._preconditioner.transposed_times(block)).powers(-0.5)[0]

        return self._by_blocks(solved, b)

    def color(self, z: np.ndarray) -> np.ndarray:
        """Return R⁻ᵀz."""
        return self._by_blocks(lambda block: self._colored(self._run(block)), z)

    def both(self, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return R⁻¹b and H⁻¹b for one vector, from one run."""
        block = self._preconditioner.transposed_times(self._block(self._rows(b)))
        white, solved = self._run(block).powers(-0.5, -1.0)
        results = np.empty((2, 1, self.size))
        from_block(white, self._sources, results[0])
        from_block(self._preconditioner.times(solved), self._sources, results[1])
        return results[0, 0], results[1, 0]

    @cached_property
    def logdet(self) -> float:
        """An estimate of log|H|."""

        def measure(seed: int) -> None:
            block = self._block(self.probes(seed))
            self._log_forms[seed] = self._run(block, keeps_basis=False).log_forms()

        self.each([seed for seed in self.seeds if seed not in self._log_forms], measure)
        forms = [self._log_forms[seed] for seed in self.seeds]
        return self._preconditioner.logdet + float(np.mean(forms))

    def probes(self, seed: int) -> np.ndarray:
        """Return ``LANES`` rows of random signs."""
        noise = np.random.default_rng(seed).integers(
            256, size=(LANES, self.size // 8 + 1), dtype="u1"
        )
        return 2 * np.unpackbits(noise, axis=1, count=self.size).view(np.int8) - 1

    def colored_probes(self, seed: int) -> np.ndarray:
        """Return the ``color`` of some probes, and keep what they say of the determinant."""
        run = self._run(self._block(self.probes(seed)))
        self._log_forms[seed] = run.log_forms()
        from_block(self._colored(run), self._sources, result := np.empty((LANES, self.size)))
        return result

    def each(self, items: Sequence[int], function: Callable[[int], Result]) -> list[Result]:
        """Make independent calls, on as many threads as are allowed."""
        return in_threads(function, items, self._threads)

    def _block(self, rows: np.ndarray) -> np.ndarray:
        return to_block(rows, self._sources, self._dtype)

    def _colored(self, run: Krylov) -> np.ndarray:
        return self._preconditioner.times(run.powers(-0.5)[0])

    def _run(self, block: np.ndarray, keeps_basis: bool = True) -> Krylov:
        tolerance = self._tolerance if block.ndim == 2 else min(self._tolerance, _MEAN_ERROR)
        run = Krylov(self._preconditioner.operator(block), block, tolerance, keeps_basis)
        self._effort.solves += 1
        self._effort.iterations += run.iterations
        if not run.has_converged:
            self._effort.unconverged += 1
        return run

    def _rows(self, vectors: np.ndarray) -> np.ndarray:
        # The kernels check no bounds.
        if np.shape(vectors)[-1:] != (self.size,):
            raise ValueError(f"Expected {self.size} values per row, got {np.shape(vectors)}.")
        return writable(vectors).reshape(-1, self.size)

    def _by_blocks(
        self, function: Callable[[np.ndarray], np.ndarray], vectors: np.ndarray
    ) -> np.ndarray:
        rows = self._rows(vectors)
        result = np.empty(rows.shape)

        def solve(first: int) -> None:
            given, found = rows[first : first + LANES], result[first : first + LANES]
            # A force from beyond a wall gives NaN, as it does with a factor, and spoils no other.
            if np.any(is_lost := ~(np.vecdot(given, given) < _HUGE)):
                given = np.where(is_lost[:, None], 0.0, given)
            from_block(function(self._block(given)), self._sources, found)
            found[is_lost] = np.nan

        self.each(range(0, len(rows), LANES), solve)
        return result.reshape(np.shape(vectors))
