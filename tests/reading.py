"""What the tests of the reader share."""

import warnings

import pandas as pd

import menjax as mj


def read(folder, text, **options):
    """Reads a text or bytes as a file. Warnings are left in the result, for the test to look at."""
    path = folder / "cases.csv"
    path.write_bytes(text.encode() if isinstance(text, str) else text)
    return read_quietly(path, **options)


def read_quietly(source, **options):
    with warnings.catch_warnings(action="ignore", category=mj.MenjaxWarning):
        return mj.read_cases(source, **options)


def counts(cases, column="cases"):
    """The counts with None for missing; by group if there are groups."""
    table = cases.table

    def listed(rows):
        return [None if pd.isna(value) else value for value in rows[column]]

    return {name: listed(rows) for name, rows in table.groupby("group")} if "group" in table else listed(table)


def span(cases):
    return f"{cases.table['start'].min():%Y-%m-%d} {cases.table['end'].max():%Y-%m-%d}"


def lines(text):
    """A small file on one line, with " / " between its rows."""
    return text.replace(" / ", "\n") + "\n"
