"""Reading clean tables: one header row, ISO dates and plain counts."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from menjax._dates import as_date
from menjax._errors import InputError, check_names
from menjax.surveillance._cases import Cases

MAX_BYTES = 200 * 2**20
_DAY = pd.Timedelta(days=1)


def read_cases(
    source: str | os.PathLike[str] | pd.DataFrame,
    *,
    time: str | None = None,
    cases: str | None = None,
    group: str | None = None,
    where: Mapping[str, Any] | None = None,
    start: Any = None,
    end: Any = None,
) -> Cases:
    """Read counts by period from a CSV file or a DataFrame. Blank counts and absent periods stay missing.

    Args:
        source: The file or table.
        time: The column with the first day of each period, if it is not called date, start or month.
        cases: The column of counts, if it is not called cases or count.
        group: A column that tells several series apart.
        where: Keep the rows that have these values, by column.
        start, end: Keep the periods that start between these dates, both included.
    """
    table, name = _load(source)
    for column, value in (where or {}).items():
        check_names("column", [column], table.columns)
        check_names(column, [str(value)], table[column].unique())
        table = table[table[column] == str(value)]
    time = _column(table, time, ("date", "start", "month", "week_start"), "time")
    cases = _column(table, cases, ("cases", "count"), "cases")
    rows = pd.DataFrame({"start": _dates(table[time]), "cases": _counts(table[cases])})
    if group is not None:
        rows["group"] = table[_column(table, group, (), "group")]
    rows = rows[rows["start"].between(as_date(start or "1000-01-01", "from"), as_date(end or "9999-01-01", "to"))]
    if (twice := rows.drop(columns="cases").duplicated()).any():
        raise InputError(f"Row {twice.idxmax()} repeats a date. If the file has several series, pick one with --where.")
    periods = _periods(rows["start"])
    if group is not None:
        periods = pd.DataFrame({"group": rows["group"].unique()}).merge(periods, how="cross")
    read = periods.merge(rows, how="left")[["start", "end", "cases", *(["group"] if group else [])]]
    simulated = "source" in table and bool(table["source"].eq("simulated").any())
    notes = (
        f"Read {'simulated ' if simulated else ''}counts from column {cases!r}, and first days from {time!r}.",
        f"{len(read):,} periods from {read['start'].min():%Y-%m-%d} to {read['end'].max():%Y-%m-%d}, "
        f"{read['cases'].isna().sum():,} missing, with {read['cases'].sum():,.0f} cases in all.",
    )
    return Cases(read, name, notes, simulated=simulated)


def _load(source: str | os.PathLike[str] | pd.DataFrame) -> tuple[pd.DataFrame, str]:
    if isinstance(source, pd.DataFrame):
        table, name = source.reset_index(drop=source.index.names == [None]), "a table"
    else:
        path = Path(source)
        if not path.is_file() or path.stat().st_size > MAX_BYTES:
            raise InputError(f"There is no file {path} of at most {MAX_BYTES // 2**20} MB: check its name.")
        try:
            table, name = pd.read_csv(path, dtype=str, index_col=False, encoding="utf-8-sig"), path.name
        except ValueError as error:
            raise InputError(f"Cannot read {path} ({error}): save it as CSV in UTF-8.") from None
    table = table.astype(object).where(table.notna(), "").map(lambda cell: str(cell).strip())
    return table.rename(columns=lambda column: str(column).strip()).set_axis(np.arange(len(table)) + 2), name


def _column(table: pd.DataFrame, chosen: str | None, usual: tuple[str, ...], option: str) -> str:
    found = [chosen] if chosen else [name for name in table.columns if name.casefold() in usual]
    if len(found) != 1:
        raise InputError(f"Cannot tell the {option} column among {', '.join(table.columns)}: name it with --{option}.")
    check_names("column", found, table.columns)
    return found[0]


def _dates(column: pd.Series) -> pd.Series:
    dates = pd.to_datetime(column, format="ISO8601", errors="coerce")
    if (bad := dates.isna()).any():
        raise InputError(f"Row {bad.idxmax()}: {column[bad].iloc[0]!r} is not a date such as 2009-03-02.")
    return dates


def _counts(column: pd.Series) -> pd.Series:
    if (bad := ~column.str.fullmatch(r"(\d+(\.0)?)?")).any():
        raise InputError(f"Row {bad.idxmax()}: {column[bad].iloc[0]!r} is not a count: write a whole number.")
    return pd.to_numeric(column).astype(float)


def _periods(starts: pd.Series) -> pd.DataFrame:
    dates = pd.DatetimeIndex(starts.unique()).sort_values()
    if len(dates) < 2:
        raise InputError("Fewer than two periods are left: check the file, --where, --from and --to.")
    days = int(np.diff(dates).min() / _DAY)
    step = pd.offsets.MonthBegin(round(days / 30.4)) if days > 27 and (dates.day == 1).all() else days * _DAY
    grid = pd.date_range(dates[0], dates[-1], freq=step)
    if not dates.isin(grid).all():
        raise InputError(f"{dates.difference(grid)[0]:%Y-%m-%d} is out of step with the other dates: correct it.")
    return pd.DataFrame({"start": grid, "end": grid + step - _DAY})
