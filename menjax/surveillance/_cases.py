"""Counts by period: what every reader produces and every fit consumes."""

import hashlib
from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True, eq=False)
class Cases:
    """The result of `read_cases`.

    Attributes:
        table: A row for each period, in order and with no gaps: `start`, `end` (inclusive) and `cases` (NaN where
            missing). With groups there is a `group` column too, and one such run of rows for each. `deaths`
            and `population` follow if the file has them.
        source: The name of the file.
        notes: What was understood, in a few lines.
        warnings: What may be wrong with the data.
        simulated: Whether the counts come from a model.
    """

    table: pd.DataFrame
    source: str = "a table"
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    simulated: bool = False

    def __repr__(self) -> str:
        return "\n".join([f"<Cases from {self.source}>", *self.notes, *self.warnings])

    @property
    def sha256(self) -> str:
        """A hash of the periods and counts, whatever form the file had."""
        text = self.table[["start", "end", "cases"]].to_csv(index=False, float_format="%.0f", lineterminator="\n")
        return hashlib.sha256(text.encode()).hexdigest()
