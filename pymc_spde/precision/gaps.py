"""Times, given as a count, as numbers or as dates, reduced to the gaps between them."""

import datetime
import re
from typing import TypeAlias

import numpy as np
import pandas as pd
from pytensor.graph import Variable

from pymc_spde._arguments import as_count
from pymc_spde._labels import as_index
from pymc_spde._warnings import warn
from pymc_spde.mesh.reading.numbers import as_array, as_floats, name_rows

Unit: TypeAlias = str | np.timedelta64 | datetime.timedelta | pd.offsets.BaseOffset

# Months, quarters and years, in words or as pandas' frequencies. Its "ms" is a millisecond.
_CALENDAR = re.compile(r"(\d*) *(B?[MQYA][SE]?|(?i:months?|quarters?|years?))(?:-[A-Z]{3})?")
_MONTHS = {"M": 1, "Q": 3, "Y": 12, "A": 12}
_DAY = pd.Timedelta(days=1)
_MEAN_MONTH = pd.Timedelta(days=365.2425 / 12)
# A gap this close to a whole number is one, spoiled by rounding.
_ROUNDING = 1e-9
# Counts that are more likely a survey's last year. 2000 is too round for that.
_LIKELY_YEARS = range(2001, 2041)


def as_gaps(times: object, unit: Unit | None) -> np.ndarray:
    """Return the positive gap from each time to the next, in units of time."""
    if isinstance(times, Variable):
        raise TypeError("times must be fixed: a plain whole number or an array, not a tensor.")
    array = as_array(times, "times")
    if array.ndim == 0:
        if unit is not None:
            raise TypeError("unit is for dates. Leave it out when times is a count.")
        if (count := as_count(times, "The number of times")) in _LIKELY_YEARS:
            warn(
                f"{count} is read as a number of times, not as a year. For years, give them all, "
                f"as in numpy.unique(year). For {count:,} times, give range({count})."
            )
        return np.ones(count - 1)
    if array.ndim != 1 or not len(array):
        raise ValueError(f"times must be a count or a vector, but has shape {array.shape}.")
    if array.dtype.kind in "Mm" or isinstance(array[0], datetime.date | pd.Period):
        gaps = _between_dates(array, unit)
    elif isinstance(array[0], str):
        raise TypeError("times holds text. Convert it with pandas.to_datetime or to_numeric.")
    elif unit is not None:
        raise TypeError("unit is for dates. For another unit of these numbers, divide them by it.")
    else:
        gaps = np.diff(as_floats(array, "times"))
    if (backward := gaps <= 0).any():
        raise ValueError(
            f"times must increase, but repeats or falls at {name_rows(np.r_[False, backward])}. "
            "Give each once: times, index = numpy.unique(column, return_inverse=True), and then "
            "project(..., time=index)."
        )
    return np.where(np.abs(gaps - gaps.round()) < _ROUNDING * gaps, gaps.round(), gaps)


def time_labels(times: object) -> pd.Index | None:
    """Give valid times as labels, or None for a count."""
    array = np.asarray(times)
    return as_index(array) if array.ndim else None


def _between_dates(array: np.ndarray, unit: Unit | None) -> np.ndarray:
    if unit is None:
        raise ValueError(
            "times holds dates, so say what one unit of time is, such as unit='day', 'week', "
            "'month', 'year' or '6h'. The parameters are then per that unit."
        )
    if array.dtype.kind == "m":
        array = np.datetime64("2000-01-01") + array
    clock, universal = _as_dates(array)
    is_same_hour, elapsed = len(set(clock.time)) == 1, universal[1:] - universal[:-1]
    if isinstance(unit, pd.offsets.BaseOffset | np.timedelta64):
        unit = _spelled(unit)
    if isinstance(unit, str) and (found := _CALENDAR.fullmatch(unit)):
        kind = found[2].removeprefix("B")[0].upper()
        if not (months := int(found[1] or 1) * _MONTHS[kind]):
            raise ValueError(f"unit must be a length of time, not {unit!r}.")
        # Monthly and yearly series are equally spaced, though months and years differ in length.
        is_same_day = (clock.day == np.minimum(clock.day.max(), clock.days_in_month)).all()
        is_regular = is_same_day or clock.is_month_end.all() or found[2].startswith("B")
        if is_regular and is_same_hour:
            return np.diff(12 * clock.year + clock.month) / months
        return np.asarray(elapsed / _MEAN_MONTH) / months
    if isinstance(unit, str) and unit == "B":
        days = clock.to_numpy().astype("datetime64[D]")
        return np.busday_count(days[:-1], days[1:]).astype(float)
    duration = _as_duration(unit)
    # So are daily series, though a day has 23 or 25 hours when the clocks change.
    if is_same_hour and not duration % _DAY:
        elapsed = clock[1:] - clock[:-1]
    return np.asarray(elapsed / duration)


def _as_dates(array: np.ndarray) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """Return the times on the local clock, and in universal time."""
    dates = pd.Index(array)
    if dates.hasnans:
        raise ValueError(f"times has missing dates in {name_rows(dates.isna())}. Drop them.")
    dates = dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates
    clock = pd.DatetimeIndex([pd.Timestamp(date).tz_localize(None) for date in dates])
    return clock, pd.to_datetime(dates, utc=True)


def _spelled(unit: pd.offsets.BaseOffset | np.timedelta64) -> Unit:
    """Write as text a unit that may follow the calendar."""
    if isinstance(unit, np.timedelta64):
        is_calendar = np.datetime_data(unit.dtype)[0] in ("M", "Y")
        return f"{unit.astype('timedelta64[M]').astype(int)}M" if is_calendar else unit
    if type(unit) is not pd.DateOffset:
        return str(unit.freqstr)
    if unit.kwds and set(unit.kwds) <= {"months", "years"}:
        return f"{unit.n * (12 * unit.kwds.get('years', 0) + unit.kwds.get('months', 0))}M"
    try:
        return unit.n * datetime.timedelta(**(unit.kwds or {"days": 1}))
    except TypeError:
        return repr(unit)  # which is refused by name


def _as_duration(unit: Unit) -> pd.Timedelta:
    advice = f"unit must be a length of time, such as 'day', 'week', 'year' or '6h', not {unit!r}."
    if not isinstance(unit, Unit):
        raise TypeError(advice)
    if isinstance(unit, str):
        unit = re.sub("weeks?|W-[A-Z]{3}", "W", unit if unit[:1].isdigit() else f"1{unit}")
    try:
        duration = pd.Timedelta(unit)
    except ValueError:
        raise ValueError(advice) from None
    if not duration > pd.Timedelta(0):
        raise ValueError(advice)
    return duration
