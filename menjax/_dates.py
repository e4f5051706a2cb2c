"""Between dates and a model's own time."""

import datetime
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from menjax._errors import InputError
from menjax._units import DAYS_PER_UNIT

if TYPE_CHECKING:
    from menjax._model import Model

DAY = pd.Timedelta(days=1)


def as_date(value: Any, option: str) -> pd.Timestamp:
    """A date object or an ISO date. Other spellings are refused, since 03/02/2009 has two readings."""
    try:
        date = datetime.date.fromisoformat(value.strip()) if isinstance(value, str) else value
        if isinstance(date, datetime.date | np.datetime64) and not pd.isna(date):
            return pd.Timestamp(date).tz_localize(None).normalize()
    except ValueError:
        pass
    raise InputError(f"`{option}` must be a date such as 2009-03-02, not {value!r}.")


@dataclass(frozen=True)
class Clock:
    """Model time: `time_unit`s since the start of the day `origin`."""

    origin: pd.Timestamp
    time_unit: str

    @classmethod
    def starting(cls, first_day: pd.Timestamp, time_unit: str, seasonal: bool) -> "Clock":
        """Counts from `first_day`, or for a seasonal model from the nearest 1 January."""
        return cls(pd.Timestamp(first_day.year + (first_day.month > 6), 1, 1) if seasonal else first_day, time_unit)

    def times(self, dates: Any) -> np.ndarray:
        return np.asarray((pd.DatetimeIndex(dates) - self.origin) / DAY) / DAYS_PER_UNIT[self.time_unit]


def clock_of(model: "Model", periods: pd.DataFrame) -> Clock:
    return Clock.starting(periods["start"].iloc[0], model.time_unit, seasonal=model.period is not None)


def period_edges(periods: pd.DataFrame) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(periods["start"]).insert(len(periods), periods["end"].iloc[-1] + DAY)
