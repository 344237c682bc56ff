"""BLAS's matrix product inside a kernel.

Numba's own ``np.dot`` takes seconds to compile, and checks and allocates at every call. This calls
the routine that SciPy exports, by its address. The address is an argument of the kernel, as it
differs between processes, and so the compiled kernel can be cached.
"""

from collections.abc import Callable, Sequence

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import get_cython_function_address, intrinsic

GEMM = get_cython_function_address("scipy.linalg.cython_blas", "dgemm")
# How a matrix is to be read.
PLAIN, TRANSPOSED = ord("N"), ord("T")


@intrinsic
def add_product(
    typing_context: Context, gemm: types.Type, left: types.Type, right: types.Type, onto: types.Type
) -> tuple[Signature, Callable[..., None]]:
    """Set a matrix C to ``kept * C + scale * A @ B``, where A has ``inner`` columns.

    ``left`` and ``right`` are (array, offset, row stride, reading), for matrices stored by rows.
    ``onto`` is (array, offset, rows, columns, inner, scale, kept). Nothing is checked.
    """

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, given: Sequence[ir.Value]
    ) -> None:
        def members(place: int, *kinds: types.Type) -> list[ir.Value]:
            """Return pointers to a tuple's matrix and numbers, as Fortran takes them."""
            array, offset, *numbers = cgutils.unpack_tuple(builder, given[place])
            array_type, _, *number_types = signature.args[place]
            data = context.make_array(array_type)(context, builder, array).data
            casts = zip(numbers, number_types, kinds, strict=True)
            cast = [context.cast(builder, *each) for each in casts]
            pointers = [cgutils.alloca_once_value(builder, number) for number in cast]
            return [builder.gep(data, [offset]), *pointers]

        # On a little-endian processor, a BLAS with 32-bit integers reads the same numbers.
        whole, real = types.int64, types.float64
        a, a_stride, a_reading = members(1, whole, types.uint8)
        b, b_stride, b_reading = members(2, whole, types.uint8)
        c, rows, columns, inner, scale, kept = members(3, whole, whole, whole, real, real)
        # BLAS stores by columns, so it is asked for the transpose, BᵀAᵀ.
        arguments = [b_reading, a_reading, columns, rows, inner, scale]
        arguments += [b, b_stride, a, a_stride, kept, c, columns]
        routine = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(builder.inttoptr(given[0], routine.as_pointer()), arguments)

    return types.void(gemm, left, right, onto), generate
