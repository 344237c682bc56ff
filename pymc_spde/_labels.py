"""The one place where two sides' labels are compared: those of areas, times, levels and rows.

Labels win over position. They are compared as text, because their type often changes on the way:
2003 becomes 2003.0 in a merge, and a date becomes a ``datetime64`` in a file.
"""

import datetime
from collections.abc import Hashable, Iterable, Iterator

import numpy as np
import pandas as pd

from pymc_spde._warnings import warn

# A message lists so many labels.
_LISTED = 5


def as_index(labels: Iterable[Hashable]) -> pd.Index:
    """Hold labels of any type, tuples too, in a flat index."""
    if isinstance(labels, pd.Index):
        return labels.to_flat_index()
    return pd.Index(labels if isinstance(labels, np.ndarray) else list(labels), tupleize_cols=False)


def keys(labels: Iterable[Hashable]) -> pd.Index:
    """Spell each label, so that those which mean the same are equal."""
    index = as_index(labels)
    if pd.api.types.is_integer_dtype(index) or index.inferred_type == "string":
        return pd.Index(index.astype(str), dtype=object)
    return pd.Index([_key(label) for label in index.to_numpy()], dtype=object)


def _key(label: object) -> str:
    if isinstance(label, pd.Period):
        label = label.start_time
    if isinstance(label, datetime.date | np.datetime64):
        moment = pd.Timestamp(label)
        moment = moment if moment.tz is None else moment.tz_convert(None)
        return str(moment).removesuffix(" 00:00:00")
    if isinstance(label, datetime.timedelta | np.timedelta64):
        return str(pd.Timedelta(label))
    if isinstance(label, float | np.floating):
        # Through text, a single-precision 0.1 is 0.1. The last digits are rounding.
        return f"{float(str(label)) + 0.0:.15g}"
    if isinstance(label, tuple):
        return str(tuple(part.item() if isinstance(part, np.number) else part for part in label))
    return label.decode(errors="replace") if isinstance(label, bytes) else str(label)


def is_count(labels: pd.Index, first: int = 0) -> bool:
    """Tell whether the labels only number the positions."""
    is_number = pd.api.types.is_integer_dtype(labels)
    return is_number and np.array_equal(labels, first + np.arange(len(labels)))


def is_shuffled(these: pd.Index, those: pd.Index) -> bool:
    """Tell whether two sides have the same labels, each once, in different orders."""
    if len(these) != len(those) or these.equals(those) or not these.is_unique:
        return False
    ours, theirs = keys(these), keys(those)
    return not ours.equals(theirs) and bool(ours.isin(theirs).all())


def differences(these: pd.Index, those: pd.Index, this: str, that: str) -> str:
    """Say which labels each side lacks or repeats, or else where their orders part."""
    ours, theirs = keys(these), keys(those)
    found = [
        f"{wording} {_listed(labels[mask])}"
        for wording, labels, mask in [
            (f"only in {this}:", these, ~ours.isin(theirs)),
            (f"only in {that}:", those, ~theirs.isin(ours)),
            (f"repeated in {this}:", these, ours.duplicated()),
            (f"repeated in {that}:", those, theirs.duplicated()),
        ]
        if mask.any()
    ]
    if found:
        return "; ".join(found)
    first = int(np.argmax(ours != theirs))
    return (
        f"from position {first}, {_listed(these[first:])} in {this}, but "
        f"{_listed(those[first:])} in {that}"
    )


def _listed(labels: pd.Index) -> str:
    is_text = labels.inferred_type == "string"
    shown = ", ".join(repr(key) if is_text else key for key in keys(labels[:_LISTED]))
    return shown + (f" and {len(labels) - _LISTED:,} more" if len(labels) > _LISTED else "")


def positions(given: pd.Index, wanted: pd.Index, this: str, that: str) -> np.ndarray | None:
    """Find where each wanted label stands among the given ones. None means to go by position.

    That is when they are in one order already, or a side only counts its entries.
    """
    ours, theirs = keys(given), keys(wanted)
    if ours.equals(theirs):
        return None
    if is_shuffled(given, wanted):
        return np.asarray(ours.get_indexer(theirs))
    if is_count(given) or is_count(wanted):
        return None
    found = differences(given, wanted, this, that)
    if len(given) == len(wanted) and not ours.isin(theirs).any():
        warn(
            f"No label in {this} is in {that}, so the two are matched by position ({found}). "
            "Give both the same labels."
        )
        return None
    raise ValueError(f"The labels differ ({found}). Give both sides the same labels, each once.")


def row_positions(
    table: pd.DataFrame | pd.Series, wanted: pd.Index, this: str, that: str
) -> np.ndarray | None:
    """Do the same for a table's rows, whose labels may be its index or one of its columns."""
    theirs, index = keys(wanted), as_index(table.index)
    shares = [(keys(labels).isin(theirs).mean(), labels) for labels in _columns(table, wanted)]
    if any(keys(labels).equals(theirs) for share, labels in shares if share == 1):
        return None
    own = keys(index).isin(theirs).mean()
    share, column = max(shares, key=lambda pair: pair[0], default=(0.0, index))
    # Without a name, whole numbers may be no more than the rows' places before a sort or a filter.
    is_numbered = index.name is None and pd.api.types.is_integer_dtype(index)
    if share > 0.5 and (share > own or (share == own and is_numbered)):
        return positions(column, wanted, f"{this}[{column.name!r}]", that)
    if is_numbered and not own:
        return None
    found = positions(index, wanted, f"the index of {this}", that)
    if found is not None and is_numbered and (is_count(index) or is_count(wanted)):
        warn(
            f"The row numbers of {this} are in another order than {that}, and are matched as "
            "labels. To confirm that, name the index with .rename_axis(). To go by position, give "
            ".geometry.values."
        )
    return found


def _columns(table: pd.DataFrame | pd.Series, wanted: pd.Index) -> Iterator[pd.Index]:
    """Yield the columns that could be these labels."""
    for name, column in table.items() if isinstance(table, pd.DataFrame) else ():
        if column.dtype.name == "geometry":
            continue
        labels = pd.Index(column.to_numpy(), name=name)
        if labels.inferred_type not in ("string", "integer") or not labels.is_unique:
            continue
        # Ranks and small counts are the numbers up to n too, and are no labels.
        is_rank = labels.inferred_type == "integer" and labels.max() <= 2 * len(labels)
        if not is_rank or name == wanted.name or labels.equals(wanted):
            yield labels


def require_same_rows(values: object, points: object, name: str) -> None:
    """Refuse a pandas column whose rows are those of the points, in another order."""
    if not (isinstance(values, pd.Series) and isinstance(points, pd.Series | pd.DataFrame)):
        return
    ours, theirs = as_index(values.index), as_index(points.index)
    if is_shuffled(ours, theirs):
        message = (
            f"The rows of {name} are in another order than the points' "
            f"({differences(ours, theirs, name, 'the points')}). Take both from one table, or to "
            f"go by position, give {name}.to_numpy()."
        )
        # A Series that was made from an array has these labels, and means its positions.
        if not is_count(ours):
            raise ValueError(message)
        warn(message)
