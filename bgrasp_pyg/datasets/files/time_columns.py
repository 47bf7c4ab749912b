"""Which columns hold the time, and joining them where it is split over several."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bgrasp_pyg.datasets.files.numbers import is_gap, is_number, parse_numbers
from bgrasp_pyg.datasets.files.spellings import full_years, month_number, spell
from bgrasp_pyg.datasets.files.table import Table, bare_key, header_key
from bgrasp_pyg.datasets.files.times import is_like_times
from bgrasp_pyg.errors import DataError

_PIECES = {
    name: re.compile(pattern)
    for name, pattern in {
        "year": "(iso|epi|mmwr|calendar)?(year|yr)|yy|yyyy",
        "quarter": "quarter|qtr",
        "month": "month|mon|mo|mm",
        "week": "(iso|epi|mmwr|calendar)?(week|wk)(number|no|num|ofyear)?",
        "day": "day|dd|dy|da|dayofmonth",
        "yearday": "doy|dayofyear|julianday|yday|jday",
        "hour": "hour|hr|hh|hourofday|hourending",
        "minute": "minute|min|mn|mi",
        "second": "second|sec|ss",
        "clock": "(local|clock)?time(ofday|utc|local)?|clock|hhmm(ss)?|hrmn",
        "zone": "tz|tzcd|timezone|zone",
        "weekday": "weekday|dayofweek|dow",
    }.items()
}
_NAMED_LIKE_TIME = re.compile(
    r"date|time|stamp|week|month|year|period|^(sec|min|hour|day|step|epoch)"
)
_SHORT_NAMES = ("t", "step", "day", "week", "month", "year", "snapshot")
_DOTTED_CLOCK = re.compile(r"[012]?\d\.[0-5]\d\.[0-5]\d")
_SAMPLE, _MOST_COLUMNS = 30, 12


def find_time(
    table: Table, among: Sequence[int], groups: np.ndarray | None = None, is_wide: bool = False
) -> tuple[int | None, list[int]]:
    """The time's column, and every column that tells of the time. Pieces are joined into a new one.

    A column becomes the time only if it is named or shaped like one.
    """
    pieces: dict[str, int] = {}
    for column in among:
        for name, pattern in _PIECES.items():
            if any(pattern.fullmatch(key(table.header[column])) for key in (header_key, bare_key)):
                pieces.setdefault(
                    "minute"
                    if name == "month" and "hour" in pieces and "month" in pieces
                    else name,
                    column,
                )
    chosen = table.options.columns.get("time")
    if isinstance(chosen, list | tuple):
        return _joined_as_listed(table, chosen)
    named = table.required("time") if chosen else table.column("time", among)
    # In a wide table such a name may be a node's, as T is for a temperature.
    unlike = [c for c in among if is_wide and not chosen and _is_only_named(table, c, groups)]
    if len(pieces.keys() - {"zone", "weekday"}) < 2 or not set(unlike) & set(pieces.values()):
        among, pieces = (
            [c for c in among if c not in unlike],
            {n: c for n, c in pieces.items() if c not in unlike},
        )
        named = table.column("time", among) if named in unlike else named
    scanned = dict.fromkeys(
        [*([] if named is None else [named]), *among[:_MOST_COLUMNS], *among[-3:]]
    )
    dated = [column for column in scanned if _has_dates(table, column)]
    if dated and not pieces.keys() & {"clock", "hour"}:
        clocks = [column for column in scanned if _has_only_clocks(table, column)]
        pieces |= {"clock": clocks[0]} if clocks else {}
    clock = pieces.get("clock")
    if (
        clock in dated
        and len(dated) > 1
        and all(map(_DOTTED_CLOCK.fullmatch, _sample(table, clock)))
    ):
        dated.remove(clock)  # 22.00.00 could be a date as well.
    is_piece = named is None or named in pieces.values()
    if dated and (named in dated or (is_piece and not chosen)):
        date = _most_distinct(table, dated) if named not in dated else named
        assert date is not None
        if date != named:
            table.options.notes.append(
                f"{table.name}: took {table.header[date] or 'the first column'!r} as the time."
            )
        rest = {name: column for name, column in pieces.items() if column != date}
        return _with_clock(table, date, rest), [*dated, *pieces.values()]
    is_split = is_piece and len(pieces.keys() - {"zone", "weekday"}) > 1
    if is_split and (joined := _joined(table, pieces)) is not None:
        return joined, list(pieces.values())
    if named is not None:
        return named, [named, *(pieces.values() if is_piece else ())]
    for column in among[:_MOST_COLUMNS]:
        if (
            _NAMED_LIKE_TIME.search(header_key(table.header[column]))
            or is_like_times(_sample(table, column))
            or (column == among[0] <= 1 and _counts_on(table, column, groups))
        ):
            table.options.notes.append(
                f"{table.name}: took {table.header[column] or 'the first column'!r} as the time."
            )
            return column, [column]
    return None, []


def _is_only_named(table: Table, column: int, groups: np.ndarray | None) -> bool:
    """Whether a column with a short name for a time holds readings: numbers that neither run one
    way nor, shuffled, fill an even grid."""
    if header_key(table.header[column]) not in _SHORT_NAMES or len(table.cells) < 3:
        return False
    if not all(is_number(text) or is_gap(text) for text in _sample(table, column)):
        return False
    values = pd.to_numeric(table.text(column).str.replace(",", "."), errors="coerce").to_numpy(
        float
    )
    steps = pd.Series(values).groupby(0 * values if groups is None else groups).diff().dropna()
    if len(steps) and max((steps >= 0).mean(), (steps <= 0).mean()) >= 0.9:
        return False
    distinct = np.unique(values[~np.isnan(values)])
    ratios = np.diff(distinct) / np.diff(distinct).min(initial=np.inf)
    is_grid = (
        len(ratios) > 0
        and np.median(ratios) < 1.5
        and np.allclose(ratios, ratios.round(), atol=0.02)
    )
    return not (
        is_grid
        and not np.isnan(values).any()
        and np.ptp(np.unique(values, return_counts=True)[1]) <= 1
    )


def _sample(table: Table, column: int) -> list[str]:
    return [str(cell) for cell in table.cells[column].iloc[:: 1 + len(table.cells) // _SAMPLE]]


def _has_dates(table: Table, column: int) -> bool:
    texts = _sample(table, column)
    is_named = _NAMED_LIKE_TIME.search(header_key(table.header[column]))
    if not is_like_times(texts) or (is_number(texts[0]) and not is_named):
        return False
    return any(spelling and spelling.date for spelling in map(spell, texts))


def _has_only_clocks(table: Table, column: int) -> bool:
    texts = _sample(table, column)
    return all(":" in text and (found := spell(text)) and not found.date for text in texts)


def is_piece_of_time(header: str) -> bool:
    return any(pattern.fullmatch(bare_key(header)) for pattern in _PIECES.values())


def _most_distinct(table: Table, columns: list[int]) -> int:
    return max(columns, key=lambda column: table.cells[column].nunique())


def _counts_on(table: Table, column: int, groups: np.ndarray | None) -> bool:
    """Whether the column is numbers that have no header, or that rise as a time's do."""
    if not all(map(is_number, _sample(table, column))) or (table.text(column) == "").any():
        return False
    if not table.header[column]:
        return True
    values = pd.Series(parse_numbers(table, [column])[:, 0])
    steps = values.groupby(np.zeros(len(values)) if groups is None else groups).diff().dropna()
    ratios = steps / steps.min() if len(steps) and steps.min() > 0 else pd.Series([np.nan])
    return bool((abs(ratios - ratios.round()) < 0.02).all() and ratios.median() < 1.5)


def _whole(table: Table, column: int) -> pd.Series:
    """Digits, from whole numbers or from the names of months or quarters."""
    texts = table.names(column)
    digits = {
        text: str(month_number(text) or re.sub(r"^[QWM]|\.0*$", "", text, flags=re.I))
        for text in texts.unique()
    }
    if bad := next((text for text, n in digits.items() if not re.fullmatch("[0-9]{1,9}", n)), None):
        raise DataError(
            f"{table.at(texts.index[(texts == bad).argmax()])}: {bad!r} under "
            f"{table.header[column]!r} is a piece of the time, and must be a whole number of "
            "up to 9 digits."
        )
    return texts.map(digits)


def _clock(table: Table, pieces: dict[str, int]) -> tuple[pd.Series | None, list[int]]:
    column = pieces.get("clock", pieces.get("hour"))
    if column is None:
        return None, []
    texts, used = table.names(column), [column]
    if all(map(is_number, texts.unique())):
        digits = _whole(table, column)
        if digits.astype(int).max() > 24 or (digits.str.len() > 2).all():  # 0930 or 093000
            width = 4 if digits.str.len().max() <= 4 else 6
            texts = digits.str.zfill(width).str.replace(r"(\d\d)(?=\d)", r"\1:", regex=True)
        else:
            texts = digits
            for name in ("minute", "second"):
                texts = (
                    texts
                    + ":"
                    + (_whole(table, pieces[name]).str.zfill(2) if name in pieces else "00")
                )
                used += [pieces[name]] if name in pieces else []
    return texts, used


def _with_clock(table: Table, date: int, pieces: dict[str, int]) -> int:
    texts, used = table.names(date), [date]
    spellings = [spell(text) for text in _sample(table, date)]
    if not any(s and s.clock and s.clock.microseconds for s in spellings):
        clock, clock_columns = _clock(table, pieces)
        if clock is not None and all(
            (s := spell(f"2000-01-01 {text}")) and s.clock for text in clock.head(_SAMPLE)
        ):
            texts, used = (
                texts.str.replace(r"[ T]00:00(:00)?$", "", regex=True) + " " + clock,
                [date, *clock_columns],
            )
    if (
        "zone" in pieces
        and (zones := table.text(pieces["zone"])).str.fullmatch(r"[A-Z]{1,4}|\w+/[\w/]+").all()
        and ":" in texts.iloc[0]
    ):
        texts, used = texts + " " + zones, [*used, pieces["zone"]]
    return date if used == [date] else _added(table, texts, used)


def _joined(table: Table, pieces: dict[str, int]) -> int | None:
    def piece(name: str) -> pd.Series:
        used.append(pieces[name])
        return _whole(table, pieces[name])

    used: list[int] = []
    if "year" not in pieces:
        if "month" in pieces and "day" in pieces:
            raise DataError(f"{table.name} has the time split over columns, but no year; add one.")
        clock, used = _clock(table, pieces)
        if "day" not in pieces or clock is None:
            return None
        seconds = pd.to_timedelta(
            clock.where(clock.str.count(":") > 1, clock + ":00"), errors="coerce"
        ).dt.total_seconds()
        return _added(table, (piece("day").astype(int) + seconds / 86_400).astype(str), used)
    year = piece("year")
    if (year.str.len() <= 2).all():
        years = full_years(year.astype(int).unique().tolist(), table.options.century)
        year = year.astype(int).map(years).astype(str)
    if "month" in pieces and "day" in pieces:
        texts = year + "-" + piece("month") + "-" + piece("day")
    elif "yearday" in pieces or ("day" in pieces and "week" not in pieces):
        days = pd.to_timedelta(
            piece("yearday" if "yearday" in pieces else "day").astype(int) - 1, "D"
        )
        texts = (pd.to_datetime(year, format="%Y", errors="coerce") + days).dt.strftime("%Y-%m-%d")
    elif "week" in pieces:
        texts = year + "-W" + piece("week").str[-2:].str.zfill(2)
        texts = texts + "-" + piece("day") if "day" in pieces else texts
    elif "month" in pieces or "quarter" in pieces:
        texts = year + (
            "M" + piece("month").str[-2:] if "month" in pieces else "Q" + piece("quarter")
        )
    else:
        return None
    clock, clock_columns = _clock(table, pieces)
    return _added(table, texts if clock is None else texts + " " + clock, used + clock_columns)


def _joined_as_listed(table: Table, names: Sequence[str]) -> tuple[int, list[int]]:
    """``columns={time: [year, month, day, hour]}``, or ``[date, clock]``."""
    keys = [header_key(name) for name in table.header]
    if absent := [name for name in names if header_key(str(name)) not in keys]:
        raise DataError(f"{table.at(table.header_line)}: no {absent[0]!r} column; correct columns.")
    columns = [keys.index(header_key(str(name))) for name in names]
    if _has_dates(table, columns[0]) or len(columns) == 1:
        return _with_clock(
            table, columns[0], dict(zip(("clock", "minute", "second"), columns[1:], strict=False))
        ), columns
    first = header_key(str(names[0]))
    if any(_PIECES[name].fullmatch(first) for name in ("day", "week", "month", "hour")):
        named = {n: c for c in columns for n, p in _PIECES.items() if p.fullmatch(keys[c])}
        if len(named) == len(columns) and (joined := _joined(table, named)) is not None:
            return joined, columns
        raise DataError(
            f"{table.name}: {names[1]!r} cannot be joined to {names[0]!r}, as nothing says how "
            f"long one {names[1]} is; add a column of times, or set columns={{series: {names[0]}, "
            f"time: {names[1]}}}."
        )
    order = (
        ("year", "week")
        if table.options.weeks
        else ("year", "month", "day", "hour", "minute", "second")
    )
    joined = _joined(table, dict(zip(order, columns, strict=False)))
    assert joined is not None
    return joined, columns


def _added(table: Table, texts: pd.Series, used: list[int]) -> int:
    names = [table.header[column] for column in used]
    table.options.notes.append(f"{table.name}: joined {', '.join(map(repr, names))} into one time.")
    return table.add_column(" ".join(names), texts)
