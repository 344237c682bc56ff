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
from numpy.typing import DTypeLike

from pymc_spde._runtime.jit import Array, kernel

# A row in single precision then fills a cache line, and one register with AVX-512.
LANES = 16

_INDEX = ir.IntType(32)
_Typed = tuple[types.Type, Callable[..., Any]]


class _Row(types.Type):
    """So many numbers of one precision, in registers."""

    def __init__(self, dtype: types.Float, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(name=f"pymc_spde.Row({dtype}, {width})")

    @staticmethod
    def of(block: types.Array) -> "_Row":
        return _Row(block.dtype, LANES if block.ndim == 2 else 1)


@register_model(_Row)
class _RowModel(models.PrimitiveModel):
    def __init__(self, manager: Any, row: _Row) -> None:
        number = ir.DoubleType() if row.dtype == types.float64 else ir.FloatType()
        super().__init__(manager, row, ir.VectorType(number, row.width))


def _converted(context: Any, builder: Any, value: Any, given: types.Type, wanted: _Row) -> Any:
    """Change a row's precision, or repeat a number in every lane."""
    kind = context.get_value_type(wanted)
    if given == wanted:
        return value
    if isinstance(given, _Row):
        return (builder.fpext if wanted.dtype == types.float64 else builder.fptrunc)(value, kind)
    number = context.cast(builder, value, given, wanted.dtype)
    first = builder.insert_element(ir.Constant(kind, None), number, _INDEX(0))
    everywhere = ir.Constant(ir.VectorType(_INDEX, wanted.width), None)
    return builder.shuffle_vector(first, first, everywhere)


def _address(context: Any, builder: Any, kinds: Sequence[Any], values: Sequence[Any]) -> Any:
    """Point at a row of a C-contiguous block, given the block and the row's number."""
    data = context.make_array(kinds[0])(context, builder, values[0]).data
    number = context.cast(builder, values[1], kinds[1], types.intp)
    pointer = context.get_value_type(_Row.of(kinds[0])).as_pointer()
    return builder.gep(builder.bitcast(data, pointer), [number])


@intrinsic
def load(_: Any, block: types.Array, number: types.Integer) -> _Typed | None:
    """Return a row. Nothing checks the bounds."""

    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        return builder.load(_address(context, builder, signature.args, values), align=4)

    return (_Row.of(block)(block, number), generate) if block.layout == "C" else None


@intrinsic
def store(_: Any, block: types.Array, number: types.Integer, row: _Row) -> _Typed | None:
    """Overwrite a row."""

    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        rounded = _converted(context, builder, values[2], row, _Row.of(block))
        builder.store(rounded, _address(context, builder, signature.args, values), align=4)
        return context.get_dummy_value()

    is_valid = block.layout == "C" and row.width == _Row.of(block).width
    return (types.void(block, number, row), generate) if is_valid else None


@intrinsic
def zero(_: Any, like: types.Type) -> _Typed:
    """Return zeros like a row, or zeros in double precision to add a block's rows to."""

    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        return ir.Constant(context.get_value_type(signature.return_type), None)

    row = like if isinstance(like, _Row) else _Row(types.float64, _Row.of(like).width)
    return row(like), generate


@intrinsic
def fma(_: Any, scale: types.Type, row: _Row, total: _Row) -> _Typed:
    """Return scale * row + total, as precise as the best row. The scale is a number or a row."""
    result = _Row(max(a.dtype for a in (scale, row, total) if isinstance(a, _Row)), row.width)

    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        kind, pairs = context.get_value_type(result), zip(values, signature.args, strict=True)
        name = f"llvm.fmuladd.v{result.width}f{result.dtype.bitwidth}"
        function = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(kind, [kind] * 3), name
        )
        return builder.call(function, [_converted(context, builder, *p, result) for p in pairs])

    return result(scale, row, total), generate


def empty(rows: int, like: np.ndarray, dtype: DTypeLike | None = None) -> np.ndarray:
    """Make a block of another's kind. Its rows start at cache lines, and so span the fewest."""
    count = rows * int(np.prod(like.shape[1:]))
    padded = np.empty(count + 16, dtype or like.dtype)
    skipped = -padded.ctypes.data % 64 // padded.itemsize
    return padded[skipped : skipped + count].reshape(rows, *like.shape[1:])


def zeros(rows: int, like: np.ndarray, dtype: DTypeLike | None = None) -> np.ndarray:
    """Make a block of zeros, of another's kind."""
    block = empty(rows, like, dtype)
    block.fill(0.0)
    return block


def to_block(vectors: np.ndarray, sources: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """Turn up to ``LANES`` rows into a block, or one into doubles. A source of −1 gives zeros."""
    block = empty(len(sources), np.empty(0) if len(vectors) == 1 else np.empty((0, LANES), dtype))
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
