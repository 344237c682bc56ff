"""Numbers from any container, or an error that says what is wrong with them."""

import numpy as np

# A larger mesh is nearly always a slip in units, and its factor would fill most machines.
MAX_NODES = 5_000_000
# As a share of the gap beside it. The precision there grows with its inverse square.
_SMALLEST_GAP = 1e-6


def name_rows(bad: np.ndarray, noun: str = "row") -> str:
    """List the first few positions where a mask is true."""
    rows = np.flatnonzero(bad)
    listed = ", ".join(map(str, rows[:5]))
    more = f" and {len(rows) - 5:,} more" if len(rows) > 5 else ""
    return f"{noun}{'s' if len(rows) > 1 else ''} {listed}{more}"


def rounded(value: float, digits: int = 3) -> str:
    """Write so many significant digits, with no exponent for lengths in metres: 1500."""
    return f"{float(f'{value:.{digits}g}'):.7g}"


def any_per_row(mask: np.ndarray) -> np.ndarray:
    """Reduce a mask of any shape to one flag per row."""
    mask = np.atleast_1d(mask)
    return np.asarray(mask.any(axis=tuple(range(1, mask.ndim))))


def as_array(values: object, name: str) -> np.ndarray:
    """Convert a container to NumPy, whatever it holds."""
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "iuf":
        return np.ma.filled(values.astype(float), np.nan)
    try:
        return np.asarray(values)
    except ValueError as error:
        raise ValueError(f"The rows of {name} differ in length. Make them all alike.") from error
    except (TypeError, NotImplementedError) as error:
        raise TypeError(
            f"{name} must be an array of numbers, not a {type(values).__name__}."
        ) from error


def as_floats(values: object, name: str) -> np.ndarray:
    """Return a finite float64 array, which may share memory with the input."""
    array = as_array(values, name)
    if array.dtype.kind in "OUST":
        array = _parse_objects(array.astype(object), name)
    elif array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}. Convert them first.")
    array = array.astype(np.float64, order="C", copy=False)
    if not array.ndim and not np.isfinite(array):
        raise ValueError(f"{name} is missing or infinite. Give a finite number.")
    if not np.isfinite(array).all():
        raise ValueError(
            f"{name} has missing or infinite values in "
            f"{name_rows(any_per_row(~np.isfinite(array)))}. Drop or correct them."
        )
    return array


def _parse_objects(array: np.ndarray, name: str) -> np.ndarray:
    items = array.ravel()
    text = np.array([isinstance(item, str | bytes) for item in items], dtype=bool)
    if text.any():
        # One bad cell turns a whole column into text, and that cell is the one to name.
        unreadable = text.copy()
        unreadable[text] = [not _spells_a_number(item) for item in items[text]]
        blamed, fix = (unreadable, "Correct") if unreadable.any() else (text, "Check")
        raise TypeError(
            f"{name} has text, such as {items[blamed][0]!r}, in "
            f"{name_rows(any_per_row(blamed.reshape(array.shape)))}. "
            f"{fix} that, and convert it to numbers, for example with pandas.to_numeric."
        )
    try:
        numbers = [np.nan if _is_missing(item) else float(item) for item in items]
    except (TypeError, ValueError, OverflowError) as error:
        raise TypeError(f"{name} must be an array of numbers: {error}.") from error
    return np.array(numbers, dtype=float).reshape(array.shape)


def _spells_a_number(text: str | bytes) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _is_missing(item: object) -> bool:
    return item is None or type(item).__name__ == "NAType"


def as_number(value: object, name: str) -> float:
    """Return one finite number."""
    array = as_floats(value, name)
    if array.size != 1:
        raise ValueError(f"{name} must be one number, not {array.size}.")
    return float(array.item())


def as_length(value: object, name: str, *, allow_zero: bool = False) -> float:
    """Return one positive number."""
    length = as_number(value, name)
    if length < 0 or (length == 0 and not allow_zero):
        raise ValueError(
            f"{name} must be {'zero or ' if allow_zero else ''}positive, not {length:g}. "
            "It is a distance in the units of the coordinates."
        )
    return length


def as_stretch(value: object) -> float:
    """Return the factor by which heights count more than lengths."""
    if not 1e-30 < (stretch := as_number(value, "stretch")) < 1e30:
        raise ValueError(
            f"stretch must be positive, not {stretch:g}. It is the range across over the range "
            "down, roughly."
        )
    return stretch


def as_lengths(value: object, name: str, *, allow_zero: bool = False) -> list[float]:
    """Return one length, or an (inner, outer) pair."""
    array = as_floats(value, name).ravel()
    if array.size not in (1, 2):
        raise ValueError(f"{name} must be one number or (inner, outer), not {array.size} numbers.")
    return [as_length(item, name, allow_zero=allow_zero) for item in array]


def as_max_edges(value: object) -> tuple[float, float]:
    """Return the longest edge allowed in the inner zone and in the outer one."""
    lengths = as_lengths(value, "max_edge")
    inner, outer = lengths[0], lengths[-1]
    if inner > outer:
        raise ValueError(
            f"max_edge is (inner, outer), and the inner zone is the finer: swap {inner:g} "
            f"and {outer:g}."
        )
    return inner, outer


def as_axis(values: object, name: str) -> np.ndarray:
    """Return at least two numbers that strictly rise or strictly fall."""
    axis = as_floats(values, name)
    if axis.ndim == 2 and axis.shape[1] == 1:
        axis = axis[:, 0]
    if axis.ndim != 1 or len(axis) < 2:
        raise ValueError(
            f"{name} must be a vector of at least two positions, not of shape {axis.shape}."
        )
    backward = np.diff(axis) * np.sign(axis[-1] - axis[0]) <= 0
    if backward.any():
        raise ValueError(
            f"{name} repeats a value or changes direction at {name_rows(np.r_[False, backward])}. "
            f"Pass numpy.unique({name})."
        )
    gaps = np.pad(np.abs(np.diff(axis)), 1)
    twins = gaps[1:-1] < _SMALLEST_GAP * np.maximum(gaps[:-2], gaps[2:])
    if twins.any():
        raise ValueError(
            f"{name} nearly repeats a value at {name_rows(np.r_[False, twins])}, and rounding "
            "would swamp a field there. Drop those, or round and pass numpy.unique of the result."
        )
    return axis


def check_size(n_nodes: float, max_nodes: int, question: str) -> None:
    """Refuse a mesh that would have more nodes than the user allows."""
    if not n_nodes <= as_length(max_nodes, "max_nodes"):
        raise ValueError(
            f"The mesh would have about {n_nodes:.3g} nodes, and the limit is {max_nodes:,}. "
            f"{question} If you mean it, raise max_nodes."
        )


def units_question(max_edge: float, extent: float) -> str:
    """Ask about the usual cause of an enormous mesh."""
    return f"Is max_edge ({max_edge:g}) in the units of the coordinates, which span {extent:g}?"
