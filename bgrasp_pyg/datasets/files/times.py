"""Times as numbers or as dates."""

import re
import warnings

import numpy as np
import pandas as pd

from bgrasp_pyg.datasets.files.numbers import is_number, parse_numbers
from bgrasp_pyg.datasets.files.table import Table
from bgrasp_pyg.errors import DataError

_DAY_AND_MONTH = re.compile(r"(\d{1,2})([/.-]) ?(\d{1,2})\2 ?(\d{4}|\d\d)\b(.*)")
_ISO_WEEK = re.compile(r"(\d{4})-?W(\d\d)", re.IGNORECASE)
_YEAR_FIRST_CJK = re.compile("(\\d{4})\u5e74(\\d+)\u6708(\\d+)\u65e5")
_COMPACT = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d")
_HAS_YEAR = re.compile(r"\d{4}|^\d{1,2}[- ][a-z]{3,}[- ]\d\d\b", re.IGNORECASE)
_EXCEL_DAYS_TO_1970 = 25569
_EPOCH = np.datetime64("1970-01-01", "ms")


def parse_times(table: Table, column: int) -> tuple[np.ndarray, bool]:
    """Each row's time, and whether it is a date, in which case it counts days since 1970."""
    texts = table.names(column)
    codes, distinct = pd.factorize(texts)
    is_numeric = np.array([is_number(text) for text in distinct])
    if is_numeric.mean() > 0.5 and not all(_COMPACT.fullmatch(text) for text in distinct):
        if not is_numeric.all():
            raise _not_a_time(table, texts, distinct[is_numeric.argmin()])
        numbers = parse_numbers(table, [column], allow_missing=False)[:, 0]
        if "date" in table.header[column].casefold() and ((numbers > 2e4) & (numbers < 8e4)).all():
            table.options.notes.append(f"{table.name}: read the dates as Excel's day numbers.")
            return numbers - _EXCEL_DAYS_TO_1970, True
        return numbers, False

    dayfirst = _day_comes_first(table, texts, list(distinct))
    spelled = pd.Series([_year_first(text, dayfirst) for text in distinct], dtype=object)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dates = pd.to_datetime(spelled, format="mixed", errors="coerce", utc=True)
    if dates.isna().any():
        raise _not_a_time(table, texts, distinct[dates.isna().argmax()])
    stamps = dates.dt.tz_localize(None).to_numpy().astype("datetime64[ms]")
    return ((stamps - _EPOCH) / np.timedelta64(1, "D"))[codes], True


def as_dates(days: np.ndarray) -> np.ndarray:
    return _EPOCH + np.round(days * 86_400_000).astype("timedelta64[ms]")


def _not_a_time(table: Table, texts: pd.Series, text: str) -> DataError:
    return DataError(
        f"{table.at(texts.index[(texts == text).argmax()])}: {text!r} is not a time like the "
        "others; write a number or a date such as 2024-01-31, or delete the row."
    )


def _day_comes_first(table: Table, texts: pd.Series, distinct: list[str]) -> bool:
    if table.options.dayfirst is not None:
        return table.options.dayfirst
    matches = [match for text in distinct if (match := _DAY_AND_MONTH.fullmatch(text))]
    day_first = sum(int(match[1]) > 12 for match in matches)
    month_first = sum(int(match[3]) > 12 for match in matches)
    if day_first or month_first:
        return day_first > month_first
    # No country that writes dots puts the month first.
    unclear = [match[0] for match in matches if match[2] != "." and int(match[1]) != int(match[3])]
    if unclear:
        raise DataError(
            f"{table.at(texts.index[(texts == unclear[0]).argmax()])}: {unclear[0]!r} could have "
            "the day or the month first; set dayfirst=true or dayfirst=false."
        )
    return True


def _year_first(text: str, dayfirst: bool) -> str:
    """A spelling that pandas cannot misread; one that it refuses, if the date is incomplete."""
    if match := _DAY_AND_MONTH.fullmatch(text):
        day, month = (match[1], match[3]) if dayfirst else (match[3], match[1])
        year = int(match[4]) if len(match[4]) == 4 else pd.to_datetime(match[4], format="%y").year
        return (
            f"{year}-{month:0>2}-{day:0>2} {match[5].strip(' ,')}".strip()
            if int(month) <= 12
            else "?"
        )
    if match := _ISO_WEEK.fullmatch(text):
        return str(pd.to_datetime(f"{match[1]}-{match[2]}-1", format="%G-%V-%u", errors="coerce"))
    if is_number(text) and not _COMPACT.fullmatch(text):
        return "?"
    return _YEAR_FIRST_CJK.sub(r"\1-\2-\3", text) if _HAS_YEAR.search(text) else "?"
