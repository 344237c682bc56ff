"""What the Ops share: NumPy evaluation, and their way into the other back ends."""

import functools
import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.mode import optdb
from pytensor.graph import Apply, FunctionGraph, Op
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.tensor import TensorLike

from pymc_spde._compat import OpHooks
from pymc_spde._graph_types import Tensor


class NumpyOp(OpHooks, Op):
    """An Op that ``compute`` evaluates from arrays, giving a tuple of new arrays."""

    computes_with_numpy = True  # tells the interpreter to call ``compute`` itself
    is_quick = False  # tells it that computing this twice is cheaper than rewriting the graph

    def compute(self, *inputs: np.ndarray) -> tuple[np.ndarray, ...]:
        """Evaluate the outputs."""
        raise NotImplementedError

    def native(self) -> Callable[..., np.ndarray] | None:
        """Return a function for Numba to compile, or None to have it call ``compute``."""
        return None

    @property
    def key(self) -> str:
        """A name for this Op's content that is the same in every process."""
        props = [getattr(self, name) for name in self.__props__]
        parts = [getattr(prop, "key", getattr(prop, "_fingerprint", prop)) for prop in props]
        return hashlib.sha256(repr((type(self).__name__, parts)).encode()).hexdigest()

    def node(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Apply:
        """Make this Op's node."""
        _register_back_ends()
        return Apply(self, list(inputs), list(outputs))

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: Any) -> None:
        """Evaluate for PyTensor's Python and C back ends."""
        for cell, result in zip(storage, self.compute(*inputs), strict=True):
            cell[0] = result

    def __setstate__(self, state: dict[str, Any]) -> None:
        _register_back_ends()
        self.__dict__.update(state)

    def __str__(self) -> str:
        return type(self).__name__


def as_double(x: TensorLike, ndim: int) -> Tensor:
    """Convert to a double-precision tensor with that many axes."""
    x = pt.as_tensor_variable(x).astype("float64")
    if x.ndim != ndim:
        raise TypeError(f"Expected {ndim} axes, got {x.ndim}.")
    return x


def doubles(*shape: int | None) -> Tensor:
    """Make an output variable."""
    return pt.tensor(dtype="float64", shape=shape)


def pick(x: TensorLike, index: TensorLike) -> Tensor:
    """Return ``x[..., index]``. Given a bare array, PyTensor would loop over it in Python."""
    return x[..., pt.as_tensor_variable(index)]


def on_rows(op: Op, values: Tensor, x: TensorLike, width: int) -> Tensor:
    """Apply an Op that maps a matrix's rows to the last axis of any tensor."""
    x = pt.as_tensor_variable(x)
    if x.ndim == 1:
        return op(values, x[None])[0]
    if x.ndim == 2:
        return op(values, x)
    return op(values, x.reshape((-1, x.shape[-1]))).reshape((*tuple(x.shape)[:-1], width))


def _refuse_jax(op: Op, **kwargs: Any) -> None:
    raise NotImplementedError(
        "pymc_spde's own code does not run under JAX, so the numpyro and blackjax samplers "
        "cannot be used. Use spde.sample(), spde.fit(), or pm.sample() with "
        "nuts_sampler='pymc' or nuts_sampler='nutpie' (Numba back end)."
    )


class _RegisterJaxRefusal(GraphRewriter):
    """Runs only in JAX mode, so that nobody else pays for importing JAX."""

    def apply(self, fgraph: FunctionGraph) -> None:
        if any(isinstance(node.op, NumpyOp) for node in fgraph.apply_nodes):
            from pytensor.link.jax.dispatch import jax_funcify

            jax_funcify.register(NumpyOp, _refuse_jax)


@functools.cache
def _register_back_ends() -> None:
    # On first use, because importing PyTensor's Numba module changes the warning filters.
    from pymc_spde.ops.numba_link import register

    register(NumpyOp)
    optdb.register("pymc_spde_jax_refusal", _RegisterJaxRefusal(), "jax", position=200)
