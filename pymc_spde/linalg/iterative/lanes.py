"""Arithmetic on many right-hand sides at once.

A *block* is an array with a row for each unknown and ``LANES`` columns, or else a plain vector.
``load`` brings one row into the processor's vector registers, where it stays through a kernel's
inner loop. Numba's own vectoriser would pass it through memory at every step. The same kernel then
serves both kinds of block, and each entry of a sparse matrix that it reads is used ``LANES`` times.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from pymc_spde._runtime.jit import Array, kernel

# Four columns of a factor then fill half of the registers, with AVX-512 or on Arm.
LANES = 16

_INDEX = ir.IntType(32)
_Typed = tuple[types.Type, Callable[..., Any]]


class _RowType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="pymc_spde.Row")


@register_model(_RowType)
class _RowModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: types.Type) -> None:
        super().__init__(manager, numba_type, ir.VectorType(ir.DoubleType(), LANES))


_ROW = _RowType()


def _row_type(block: types.Array) -> types.Type:
    return _ROW if block.ndim == 2 else types.float64


def _address(context: Any, builder: Any, kinds: Sequence[Any], values: Sequence[Any]) -> Any:
    """Point at a row of a C-contiguous block, given the block and the row's number."""
    data = context.make_array(kinds[0])(context, builder, values[0]).data
    stored = context.get_value_type(kinds[0].dtype)
    stored = ir.VectorType(stored, LANES) if kinds[0].ndim == 2 else stored
    number = context.cast(builder, values[1], kinds[1], types.intp)
    return builder.gep(builder.bitcast(data, stored.as_pointer()), [number])


@intrinsic
def load(_: Any, block: types.Array, number: types.Integer) -> _Typed | None:
    """Return a row, in double precision. Nothing checks the bounds."""

    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        row = builder.load(_address(context, builder, signature.args, values), align=4)
        wanted = context.get_value_type(signature.return_type)
        return row if block.dtype == types.float64 else builder.fpext(row, wanted)

    return (_row_type(block)(block, number), generate) if block.layout == "C" else None


@intrinsic
def store(_: Any, block: types.Array, number: types.Integer, row: types.Type) -> _Typed | None:
    """Overwrite a row of a block of doubles."""

    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        builder.store(values[2], _address(context, builder, signature.args, values), align=8)
        return context.get_dummy_value()

    is_valid = block.layout == "C" and block.dtype == types.float64 and row == _row_type(block)
    return (types.void(block, number, row), generate) if is_valid else None


@intrinsic
def zero(_: Any, block: types.Array) -> _Typed:
    """Return a row of zeros, of the block's kind."""

    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        return ir.Constant(context.get_value_type(signature.return_type), None)

    return _row_type(block)(block), generate


@intrinsic
def fma(_: Any, scale: types.Type, row: types.Type, total: types.Type) -> _Typed:
    """Return scale * row + total, where the scale is a number or another row."""

    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        factor, kind = values[0], values[1].type
        if scale != _ROW:
            factor = context.cast(builder, factor, scale, types.float64)
        if scale != _ROW and row == _ROW:
            first = builder.insert_element(ir.Constant(kind, None), factor, _INDEX(0))
            everywhere = ir.Constant(ir.VectorType(_INDEX, LANES), None)
            factor = builder.shuffle_vector(first, first, everywhere)
        name = f"llvm.fmuladd.v{LANES}f64" if row == _ROW else "llvm.fmuladd.f64"
        function = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(kind, [kind] * 3), name
        )
        return builder.call(function, [factor, values[1], values[2]])

    return row(scale, row, total), generate


def empty(rows: int, like: np.ndarray) -> np.ndarray:
    """Make a block of another's kind. Its rows start at cache lines, and so span the fewest."""
    count = rows * int(np.prod(like.shape[1:]))
    room = np.empty(count + 8)
    skipped = -room.ctypes.data % 64 // 8
    return room[skipped : skipped + count].reshape(rows, *like.shape[1:])


def zeros(rows: int, like: np.ndarray) -> np.ndarray:
    """Make a block of zeros, of another's kind."""
    block = empty(rows, like)
    block.fill(0.0)
    return block


def to_block(vectors: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Turn up to ``LANES`` rows into a block. A source of −1 gives a row of zeros."""
    block = empty(len(sources), np.empty((0,) if len(vectors) == 1 else (0, LANES)))
    _gather(vectors, sources, block.reshape(len(block), -1))
    return block


def from_block(block: np.ndarray, sources: np.ndarray, vectors: np.ndarray) -> None:
    """Undo ``to_block``, into ``vectors``."""
    _scatter(block.reshape(len(block), -1), sources, vectors)


@kernel
def _gather(vectors: Array, sources: Array, block: Array) -> None:
    for i in range(len(sources)):
        used = len(vectors) if sources[i] >= 0 else 0
        for lane in range(block.shape[1]):
            block[i, lane] = vectors[lane, sources[i]] if lane < used else 0.0


@kernel
def _scatter(block: Array, sources: Array, vectors: Array) -> None:
    for i in range(len(sources)):
        for lane in range(len(vectors) if sources[i] >= 0 else 0):
            vectors[lane, sources[i]] = block[i, lane]
