"""Send a small job to a forked copy of this process, naming the objects that it already has."""

import io
import pickle
from collections.abc import Mapping
from typing import Any, BinaryIO

import cloudpickle
import numpy as np

# A parcel of more bytes than this takes longer to send than a new copy takes to start.
_MAX_BYTES = 2**24


class _Wrapping(io.BytesIO):
    def write(self, part: Any) -> int:
        if self.tell() + memoryview(part).nbytes > _MAX_BYTES:
            raise pickle.PicklingError("The parcel is too large.")
        return super().write(part)


def packed(job: object, held: Mapping[int, object]) -> bytes:
    """Return the parcel, which is empty if a small one cannot bring the job unchanged.

    ``held`` has the objects that the receiver already holds, by their ``id``.
    """

    class Packer(cloudpickle.Pickler):
        def persistent_id(self, part: object) -> int | None:
            if id(part) in held:
                return id(part)
            # It would arrive without its gaps, and BLAS would then round its sums differently.
            if isinstance(part, np.ndarray) and not part.flags.forc:
                raise pickle.PicklingError("The array is not contiguous.")
            return None

    wrapping = _Wrapping()
    try:
        Packer(wrapping, pickle.HIGHEST_PROTOCOL).dump(job)
    except (pickle.PicklingError, TypeError, ValueError):
        return b""
    return wrapping.getvalue()


def unpacked(stream: BinaryIO, held: Mapping[int, object]) -> Any:
    """Read one parcel."""

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, name: int) -> object:
            return held[name]

    return Unpacker(stream).load()
