"""Numbers as people write them."""

import re
from collections.abc import Sequence
from decimal import Decimal

import numpy as np
import pandas as pd

from bgrasp_pyg.datasets.files.table import Table
from bgrasp_pyg.errors import DataError

MISSING_MARKS = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "nd"}
    | {"null", "(null)", "none", "nil", "missing"}
    | {"n.d.", "-", "--", "---", "\u2013", "\u2014", ".", "..", "...", "?", ":", "<na>", "\\n"}
    | {"#n/a", "#nv", "#value!", "#div/0!", "#num!", "#ref!", "#null!"}
)
TYPED = "\u2060"
"""It follows a number that a spreadsheet stored as one, whose point is no matter of locale."""
_SIGNED = re.compile(r"([+-]?)[$\u20ac\u00a3\u00a5]? ?([\d.,' ]*\d) ?[%$\u20ac\u00a3\u00a5]?")
_NEGATIVE = re.compile(r"\((\d.*)\)|(\d.*)-")
_TO_ASCII = {0x2212: ord("-"), **{code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)}}
# Eurostat's and the USGS's letters, and the marks of footnotes. No letter here is a multiplier.
_FLAG = re.compile(
    r"(.*[\d:]) ?(?:(?<= )(?!bn)[a-fiprsuzn]{1,3}|[*\u2020\u2021]+|\([a-z]{1,2}\)|\[[a-z]{1,2}\])"
)
_POINTED = re.compile(rf"(-?\d+)\.(\d+)(?:e([+-]?\d+))?{TYPED}?")
_NINES = [float("9" * whole + "." + "9" * part) for whole in range(2, 9) for part in range(3)]
_SUSPECT_CODES = np.array(
    [
        *(-code for code in _NINES),
        *_NINES[3:],
        -200,
        -888,
        -8888,
        -32767,
        -32768,
        32767,
        65535,
        1e20,
        1e30,
        -1e30,
    ]
)
_SPACES = "' \u00a0\u202f\u2009\u2019"


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    separator = f"[{re.escape(thousands + _SPACES)}]"
    grouped = rf"[1-9]\d{{0,2}}(?:{separator}\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}(?=$|\.)"
    point = re.escape(decimal)
    return re.compile(
        rf"[+-]?(?:(?:{grouped}|\d+)(?:{point}\d*)?|{point}\d+)(?:e[+-]?\d+)?", re.ASCII
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_number(text: str) -> bool:
    return any(pattern.fullmatch(_normalized(text)) for pattern in _PATTERNS.values())


def is_gap(text: str) -> bool:
    return _unflagged(_normalized(text)) in MISSING_MARKS


def is_reading(text: str) -> bool:
    """Whether it is a number, with or without a flag."""
    return is_number(_unflagged(_normalized(text)))


def parse_numbers(table: Table, columns: Sequence[int], allow_missing: bool = True) -> np.ndarray:
    """``[rows, columns]``, NaN where a value is missing. One decimal mark holds for them all."""
    values = np.empty((len(table.cells), len(columns)))
    is_typed = np.array(
        [pd.api.types.is_numeric_dtype(table.cells[c]) for c in columns], dtype=bool
    )
    numbers = np.array(columns, dtype=int)
    values[:, is_typed] = table.cells[numbers[is_typed]].to_numpy(float, na_value=np.nan)
    if not is_typed.all():
        values[:, ~is_typed] = _parse_text(table, numbers[~is_typed].tolist())
    codes = [float(mark) for mark in table.options.missing if _PATTERNS["."].fullmatch(str(mark))]
    # A code that was stored in single precision has other digits in double.
    is_listed = np.isin(values, codes) | np.isin(values, np.array(codes, np.float32))
    values[is_listed & allow_missing] = np.nan

    bad = np.isinf(values) if allow_missing else ~np.isfinite(values)
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise DataError(
            f"{table.at(table.cells.index[row])}: {table.header[columns[column]]!r} needs a finite "
            f"number; got {table.cells[columns[column]].iloc[row]!r}. Correct it."
        )
    if allow_missing:
        _check_codes(table, values)
    return values


def _check_codes(table: Table, values: np.ndarray) -> None:
    """A usual code for a gap is suspect if no other value comes within a tenth of it, or if such
    codes recur where none in their column comes within a fifth."""
    with np.errstate(over="ignore"):
        is_code = np.isin(values.astype(np.float32), _SUSPECT_CODES.astype(np.float32))
    is_short = (values == 99) | (values == 999)
    is_code |= is_short
    if not is_code.any():
        return
    rest = values[~is_code & ~np.isnan(values)]
    low, high = rest.min(initial=0), rest.max(initial=0)
    others = np.fmax.reduce(np.where(is_code, np.nan, np.abs(values)))
    in_column = is_code & (np.abs(values) > 5 * others) & (others > 0)
    in_column &= in_column.sum() > 1
    is_code = in_column | (is_code & ~is_short & ((values < 10 * low) | (values > 10 * high)))
    if is_code.any() and len(rest):
        codes = [f"{code:.10g}" for code in pd.unique(values[is_code])]
        raise DataError(
            f"{table.at(table.cells.index[np.argwhere(is_code)[0, 0]])}: {codes[0]} looks like a "
            f"mark for a missing value; if so set missing=[{','.join(codes)}], and if it is a "
            "reading change it slightly."
        )


def _unflagged(text: str) -> str:
    if text[-1:].isdigit() and text[:2].lstrip("+-")[:1].isdigit():
        return text
    if match := _SIGNED.fullmatch(text):
        return match[1] + match[2]
    return match[1] if (match := _FLAG.fullmatch(text)) else text


def _normalized(cell: object) -> str:
    text = str(cell).strip().casefold().lstrip("'")
    is_typed = isinstance(cell, float | Decimal) or text.endswith(TYPED)
    if is_typed and (match := _POINTED.fullmatch(text)):  # Written so that it has no mark at all.
        return f"{match[1]}{match[2]}e{int(match[3] or 0) - len(match[2])}"
    if not text.isascii():
        text = text.translate(_TO_ASCII)
    # Accountants write a negative number as (12) or 12-.
    if text[-1:] in (")", "-") and (match := _NEGATIVE.fullmatch(text)):
        return f"-{match[1] or match[2]}"
    return text


def _parse_text(table: Table, columns: list[int]) -> np.ndarray:
    cells = table.cells[columns].to_numpy(object)
    codes, distinct = pd.factorize(cells.ravel())
    marks = MISSING_MARKS | {
        _normalized(mark) for mark in table.options.missing if not is_number(str(mark))
    }
    flagged = [_normalized(cell) for cell in distinct]
    texts = [text if text in marks else _unflagged(text) for text in flagged]
    is_missing = np.array([text in marks for text in texts], dtype=bool)
    fits = {
        decimal: is_missing
        | np.array([bool(pattern.fullmatch(text)) for text in texts], dtype=bool)
        for decimal, pattern in _PATTERNS.items()
    }

    def first(which: np.ndarray) -> str:
        row, column = divmod(int((codes == which.argmax()).argmax()), len(columns))
        place, header = table.at(table.cells.index[row]), table.header[columns[column]]
        return f"{place}: {cells[row, column]!r} under {header!r}"

    if (neither := ~fits["."] & ~fits[","]).any():
        raise DataError(
            f"{first(neither)} is not a number; correct it, or list it in missing=[...] if it "
            "marks a gap."
        )
    if texts != flagged:
        has_flag = np.array([a != b for a, b in zip(texts, flagged, strict=True)])
        table.options.notes.append(
            f"{first(has_flag)} has a flag or a sign; all such were dropped."
        )
    decimal = table.options.decimal
    if decimal is None and all(fit.all() for fit in fits.values()):
        has = {
            mark: ~is_missing & np.array([mark in text for text in texts], dtype=bool)
            for mark in ".,"
        }
        # Whole numbers below 1,000 beside 1.234 and 56.789 look like counts, not measurements.
        whole = [text for text, skip in zip(texts, is_missing | has["."], strict=True) if not skip]
        like_counts = min(has["."].sum(), len(whole)) >= 3 and max(map(len, whole)) <= 3
        decimal = _usual_decimal(table.delimiter, has["."].any(), has[","].any(), like_counts)
        if decimal is None:
            raise DataError(
                f"{first(has['.'] | has[','])} could have a decimal mark or a thousands separator; "
                "set decimal=point or decimal=comma."
            )
        if decimal == "," or has[","].any():
            for mark in (mark for mark in ".," if has[mark].any()):
                role = "decimal mark" if mark == decimal else "thousands separator"
                table.options.notes.append(
                    f"{first(has[mark])} was read with {mark!r} as a {role}; set decimal to change "
                    "that."
                )
    decimal = decimal or max(fits, key=lambda mark: fits[mark].sum())
    if not fits[decimal].all():
        raise DataError(
            f"{first(~fits[decimal])} does not have the decimal mark {decimal!r} of the rest; use "
            "one mark throughout."
        )

    plain = str.maketrans({**dict.fromkeys(_SPACES + ".,"), decimal: "."})
    parsed = [
        np.nan if gap else float(text.translate(plain))
        for text, gap in zip(texts, is_missing, strict=True)
    ]
    return np.array([*parsed, np.nan])[codes].reshape(cells.shape)


def _usual_decimal(
    delimiter: str | None, has_points: bool, has_commas: bool, like_counts: bool
) -> str | None:
    """For numbers like 1,234 and 1.234: what the delimiter says of the locale, if anything."""
    if delimiter == ";":
        return "," if has_commas or like_counts or not has_points else None
    return "." if not like_counts and (delimiter == "," or not has_commas) else None
