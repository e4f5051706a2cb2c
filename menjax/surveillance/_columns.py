"""Which columns hold the periods, the counts, the deaths and the population."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from menjax._errors import InputError
from menjax.surveillance._numbers import is_number, mark_of
from menjax.surveillance._request import Request, listed, quoted, typed
from menjax.surveillance._stamps import is_year, read_stamp
from menjax.surveillance._table import Table, combinations
from menjax.surveillance._vocabulary import (
    edge_of,
    has_role,
    is_plain_count,
    is_total,
    mentions,
    names_a_class,
    names_time,
    role_of,
    unit_of,
    words,
)
from menjax.surveillance._wide import COUNTS

_FINEST_FIRST = ("date", "day", "week", "pair", "month", "quarter", "number", "year")


@dataclass(frozen=True)
class TimeColumns:
    """`main` holds the periods. `year` and `month` complete it, `end` closes it, and `week` can check it."""

    main: str
    year: str | None = None
    month: str | None = None
    end: str | None = None
    week: str | None = None
    others: tuple[str, ...] = ()

    @property
    def parts(self) -> list[str]:
        return [name for name in (self.year, self.month, self.main) if name]

    @property
    def every(self) -> set[str]:
        return {*self.parts, *self.others, *filter(None, (self.end, self.week))}


@dataclass(frozen=True)
class Measures:
    """With no `counts`, each row is one case."""

    counts: tuple[str, ...]
    extras: dict[str, str] = field(default_factory=dict)  # "deaths" and "population"
    flags: dict[str, str] = field(default_factory=dict)  # by the column of counts
    labels: tuple[str, ...] = ()


def choose_time(table: Table, request: Request) -> TimeColumns:
    asked = _asked(table, request.time)
    counts = {table.find(name) for name in request.cases}
    kinds = {name: kind for name in table.names if name not in counts and (kind := _kind(table, name, name in asked))}
    if unreadable := [name for name in asked if name not in kinds]:
        raise InputError(f"Column {quoted(unreadable[0])} holds no dates, weeks or months: name another with --time.")
    if not kinds:
        raise InputError(
            f"There is no time column among {listed(table.names, 12)}. Export the table by date, week or month; or, "
            "if one of these does hold the periods, name it with --time."
        )
    options = [_completed(table, name, kinds, asked) for name in asked or kinds]
    if len(asked) == 2 and {kinds[name] for name in asked} == {"date"}:
        return TimeColumns(asked[0], end=asked[1], others=tuple(kinds))
    # A column that tells more periods apart is the finer one, and a date of export tells few apart.
    reach = {option.main: _distinct(table, option.parts) for option in options}
    close = [option for option in options if reach[option.main] >= 0.8 * max(reach.values())]
    best = min(close, key=lambda option: (_FINEST_FIRST.index(kinds[option.main]), edge_of(option.main) == "end"))
    if kinds[best.main] != "date":
        return best
    rivals = [option.main for option in options if kinds[option.main] == "date" and reach[option.main] > 1]
    rivals = [name for name in rivals if not np.array_equal(table.column(name), table.column(best.main))]
    ends = [name for name in rivals if edge_of(name) == "end"]
    if rivals := [name for name in rivals if name not in ends[:1]]:
        raise InputError(
            f"Several columns hold dates ({listed([best.main, *rivals])}): choose one, as in "
            f"{typed('time', [best.main])}."
        )
    if not ends and len(table) == 1 and edge_of(best.main) == "start":
        ends = [name for name in kinds if edge_of(name) == "end"]
    week = next((name for name in kinds if kinds[name] == "week"), None)
    return TimeColumns(best.main, end=next(iter(ends), None), week=week, others=tuple(kinds))


def _asked(table: Table, names: tuple[str, ...]) -> list[str]:
    if len(names) == 1 and words(names[0]) not in map(words, table.names):
        names = tuple(names[0].split(","))
    return [table.find(name.strip()) for name in names]


def _kind(table: Table, name: str, asked: bool) -> str | None:
    """The kind of period that a column holds. Bare numbers count only under a name that speaks of time."""
    named = asked or name == table.across or names_time(name)
    if not named and role_of(name) in ("identifier", "stratum", "place", "remark"):
        return None
    texts = [text for text in table.sample(name) if not is_total(text)]
    stamps = [stamp for text in texts if (stamp := read_stamp(text)) and (named or not is_number(text))]
    if not stamps or len(stamps) < (0.3 if named else 0.6) * len(texts):
        return None
    kind = Counter(stamp.kind for stamp in stamps).most_common(1)[0][0]
    if kind == "number":
        typical, unit = np.median([stamp.number for stamp in stamps]), unit_of(name)
        if typical > 10_000 or is_year(typical):
            return "date" if typical > 10_000 else "year"
        return unit if unit in ("day", "week", "month", "quarter", "year") else "number"
    return "date" if kind == "either" else kind


def _completed(table: Table, main: str, kinds: dict[str, str], asked: list[str]) -> TimeColumns:
    """A column of periods, with the columns that give its year and month if it lacks them."""

    def partner(kind: str) -> str | None:
        found = [name for name in kinds if kinds[name] == kind]
        found = [name for name in found if name in asked] or found
        if len(found) > 1:  # the year of a week is its calendar's own
            found = [name for name in found if mentions(name, r"iso\w*|mmwr|epi\w*")] or found
        if len({table.column(name).tobytes() for name in found}) > 1:
            raise InputError(f"The {kind} may be in {listed(found)}: choose, as in {typed('time', [found[0], main])}.")
        return next(iter(found), None)

    dated = any((stamp := read_stamp(text)) and stamp.year for text in table.sample(main))
    if dated or kinds[main] in ("date", "year"):
        return TimeColumns(main, others=tuple(kinds))
    month = partner("month") if kinds[main] == "day" else None
    return TimeColumns(main, partner("year"), month, others=tuple(kinds))


def _distinct(table: Table, names: list[str]) -> int:
    return int(combinations(map(table.column, names), len(table)).max()) + 1


def choose_measures(table: Table, time: TimeColumns, chosen: set[str], request: Request) -> Measures:
    """`chosen` are the columns that the user filters or groups by."""
    free = [name for name in table.names if name not in time.every]
    numeric = [name for name in free if name not in chosen and _is_numeric(table, name)]
    if request.line_list:
        counts: tuple[str, ...] = ()
    elif request.cases:
        counts = tuple(dict.fromkeys(map(table.find, request.cases)))
    else:
        counts = _counts(table, [name for name in free if name not in chosen], numeric, request)
    extras = {}
    for role in ("deaths", "population") if len(counts) == 1 else ():
        found = [name for name in numeric if role_of(name) == role and name not in counts]
        if len(found) == 1:
            extras[role] = found[0]
    flags = [name for name in free if role_of(name) == "flag"]
    owners = {
        name: flag for name in counts for flag in flags if words(flag) in (f"{words(name)} flag", "flag", "flags")
    }
    labels = [
        name
        for name in free
        if name not in (*counts, *flags)
        and (name not in numeric or role_of(name) in ("place", "stratum", "identifier"))
    ]
    return Measures(counts, extras, owners, tuple(labels))


def _is_numeric(table: Table, name: str) -> bool:
    texts = table.sample(name)
    unmarked = [text for text in texts if not mark_of(text)]
    if not unmarked:
        return any(mark_of(text) == "dash" for text in texts) and role_of(name) != "flag"
    return sum(map(is_number, unmarked)) >= 0.5 * len(unmarked)


def _counts(table: Table, free: list[str], numeric: list[str], request: Request) -> tuple[str, ...]:
    if table.across:
        free = list(table.names[table.names.index(table.across) + 1 :])
        if free == [COUNTS]:
            return (COUNTS,)
        numeric = free
    roles = {name: role_of(name) for name in numeric if not _numbers_the_rows(table, name)}
    if request.cumulative and (running := [name for name in roles if roles[name] == "cumulative"]):
        roles = {name: "cases" for name in running if not has_role(name, "deaths")}
    named = [name for name in roles if roles[name] == "cases"] or [name for name in roles if roles[name] == "count"]
    unnamed = [name for name in roles if roles[name] is None]
    if unnamed and any(mentions(name, r"total|\d{4}") for name in named):  # perhaps last year's, for comparison
        raise _which_counts([*unnamed, *named])
    if len(plain := [name for name in named if is_plain_count(name)]) == 1:
        # A column "N" or "value" proves nothing beside others that may be the counts.
        if roles[plain[0]] == "cases" or not unnamed:
            return (plain[0],)
        raise _which_counts([*named, *unnamed])
    possible = named or [name for name in roles if roles[name] is None or _is_a_group(name, roles[name])]
    parts = [name for name in possible if not is_total(name)]
    possible = parts if len(parts) > 1 else possible
    if len(possible) == 1:
        return (possible[0],)
    if possible:
        doubtful = not named and any(role in ("rate", "cumulative") for role in roles.values())
        if doubtful or plain or any(names_a_class(name) or is_total(name) for name in possible):
            raise _which_counts(possible)
        return tuple(possible)
    if unfit := [name for name in free if role_of(name) in ("cases", "count") and _is_empty(table, name)]:
        return (unfit[0],)
    if others := [name for name in roles if roles[name] in ("rate", "cumulative", "deaths")]:
        raise InputError(
            f"No column holds plain counts of cases, only {listed(others)}. Name one with --cases, with --cumulative "
            "for a running total. If each row is one case, give --line-list."
        )
    if worded := [name for name in free if role_of(name) in ("cases", "count") and is_plain_count(name)]:
        return (worded[0],)  # its cells are no numbers, and reading them says so
    return ()


def _is_empty(table: Table, name: str) -> bool:
    return all(map(mark_of, table.sample(name)))


def _is_a_group(name: str, role: str | None) -> bool:
    """Names such as "Age 5-14" and "District A" head counts, while "Age" and "District" head labels."""
    rest = [word for word in words(name).split() if role_of(word) != role]
    vague = {"in", "en", "em", "years", "yrs", "ans", "anos", "jahre", "tahun", "months", "mois", "no", "number", "num"}
    return role in ("place", "stratum") and bool(set(rest) - vague)


def _numbers_the_rows(table: Table, name: str) -> bool:
    """Whether a first column only runs 1, 2, 3."""
    if name != table.names[0] or role_of(name) == "cases" or len(table) < 3:
        return False
    texts = table.texts[table.column(name)[:20]].tolist()
    return any(texts == [str(first + step) for step in range(len(texts))] for first in (0, 1))


def _which_counts(names: list[str]) -> InputError:
    return InputError(
        f"Cannot tell which of {listed(names, 12)} holds the counts: name it with --cases. "
        "Repeat --cases for a series a column, or give --line-list if each row is one case."
    )
