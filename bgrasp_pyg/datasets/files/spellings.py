"""Dates and clock times as people and programs write them, respelled so that none is misread."""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ZONES = {
    **dict.fromkeys(("Z", "UT", "UTC", "GMT", "WET"), 0),
    **{
        "WEST": 1,
        "BST": 1,
        "CET": 1,
        "MEZ": 1,
        "CEST": 2,
        "MESZ": 2,
        "EET": 2,
        "EEST": 3,
        "MSK": 3,
    },
    **{"SGT": 8, "HKT": 8, "AWST": 8, "JST": 9, "KST": 9, "ACST": 9.5, "ACDT": 10.5},
    **{"AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "NST": -3.5, "NDT": -2.5, "HST": -10},
    **{f"{zone}ST": -4 - n for n, zone in enumerate(("A", "E", "C", "M", "P", "AK"))},
    **{f"{zone}DT": -3 - n for n, zone in enumerate(("A", "E", "C", "M", "P", "AK"))},
}
_CLOCK = re.compile(
    r"(?:^|(?<=[\sT_,]))(?P<hour>\d{1,2})"
    r"(?:[:h](?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r"|(?<=[\sT]\d\d)\.(?P<dotted_minute>\d\d)(?:\.(?P<dotted_second>\d\d))?(?![\d.])"
    r"|(?<=\s\d)\.(?P<short_minute>\d\d)(?:\.(?P<short_second>\d\d))?(?![\d.])"
    r"|(?<=T\d\d)(?:(?P<packed_minute>\d\d)(?P<packed_second>\d\d)?)?(?!\d)"
    r"|(?=\s?[ap]\.?m\b))"
    r"(?:\s?(?P<half>[ap])\.?m\b\.?)?"
    r"\s?(?P<name>(?-i:[A-Z]{1,4})\b(?!/))?"
    r"\s?(?:(?P<sign>[+\u2212-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
    r"(?:\s?\([^)]*\))?(?:\s?\[?(?P<place>[A-Z]\w+/[\w/+-]+)\]?)?",
    re.IGNORECASE,
)
_INTERVAL = re.compile(r"(.{5,}?)(?: [-\u2013] | to |(?<=[\dZ])/(?=\d{4}-))(.{5,})")
_PACKED_CLOCK, _LONGEST = re.compile(r"(?<=^\d{8})[:_ ](?=\d{4}(\d\d)?$)"), 100
_BARE_HOUR = re.compile(r"^(\d{1,4}[-/.]\d\d?[-/.]\d{1,4})[ _](\d\d?)$")
_WITHOUT_YEAR = re.compile(r"(?P<first>\d\d?)(?P<mark>[-/.])(?P<second>\d\d?)\.?")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+", re.IGNORECASE)
_NAME, _YEAR = r"(?P<name>[a-z]{3,9})\.?", r"'?(?P<year>\d{4}|\d\d)"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_DATES = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"(?P<year>\d{4})([-/. ]) ?(?P<month>\d\d?)\2 ?(?P<day>\d\d?)\.?",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
        "(?P<year>\\d{4})[\u5e74\ub144] ?(?P<month>\\d+)[\u6708\uc6d4] ?"
        "(?:(?P<day>\\d+)[\u65e5\uc77c])?",
        r"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<second>\d\d?)(?P=mark) ?(?P<year>\d{4}|\d\d)\.?",
        rf"{_DAY}[-/ ]?(?:of )?{_NAME}[-/, ]*{_YEAR}",
        rf"{_NAME}[-/ ]?{_DAY}[-/, ]+{_YEAR}",
        rf"(?P<year>\d{{4}})[-/ ]?{_NAME}(?:[-/ ]?{_DAY})?",
        rf"{_NAME}[-/, ]*{_YEAR}",
        r"(?P<year>\d{4})[-_ ]?W(?:eek)? ?(?P<week>\d\d?)(?:-?(?P<weekday>[1-7]))?",
        r"W(?:eek)? ?(?P<week>\d\d?)[-/, ]+(?P<year>\d{4})",
        r"(?P<year>\d{4})[-_: ]?Q(?P<quarter>[1-4])",
        r"Q(?P<quarter>[1-4])[-/ ]?(?P<year>\d{4})",
        r"(?P<year>\d{4})[-_ ]?M(?P<month>\d\d?)(?:D(?P<day>\d\d))?",
        r"(?P<year>\d{4})[-/_](?P<month_or_week>\d\d?)",
        r"(?P<month_or_week>\d\d?)[-/](?P<year>\d{4})",
    )
]


class Clock(NamedTuple):
    """``offset`` is in hours east of Greenwich. ``zone`` is a name that gives no known offset."""

    microseconds: int
    offset: float | None = None
    zone: str | None = None


class Spelling(NamedTuple):
    """``date`` holds the numbers that are written, under the names of `_DATES`."""

    date: dict[str, str]
    clock: Clock | None


def spell(text: str) -> Spelling | None:
    """``None`` if the text is no date, clock time or both. An interval gives its start."""
    if len(text) > _LONGEST:
        return None
    if (ends := _INTERVAL.fullmatch(text)) and spell(ends[2]):
        return spell(ends[1])
    text, clock = _PACKED_CLOCK.sub("T", _WEEKDAY.sub("", text.strip().lstrip("'"))), None
    text = _BARE_HOUR.sub(r"\1 \2:00", text)
    if match := _CLOCK.search(text):
        if (clock := _clock(match)) is None:
            return None
        before = re.sub(r"(T|_|,? at|,)?\s*$", "", text[: match.start()], count=1)
        if before.upper().endswith(("OC", "AUGUS", "SEP")) and text[len(before)] == "T":
            before += "T"
        text = f"{before} {text[match.end() :].strip()}".strip()
        if not text:
            return Spelling({}, clock)
        if match := _WITHOUT_YEAR.fullmatch(text):
            return Spelling(match.groupdict(), clock)
    for pattern in _DATES:
        if match := pattern.fullmatch(text):
            date = {key: value for key, value in match.groupdict().items() if value}
            if "name" in date:
                if (month := month_number(date.pop("name"))) is None:
                    continue
                date["month"] = str(month)
            return Spelling(date, clock)
    return None


def month_number(name: str) -> int | None:
    """From an English month's name, or the start of one."""
    start = name.lower().rstrip(".")
    if start[:3] not in MONTHS:
        return None
    number = MONTHS.index(start[:3]) + 1
    endings = ("uary", "ruary", "ch", "il", "", "e", "y", "ust", "tember", "ober", "ember", "ember")
    return number if endings[number - 1].startswith(start[3:]) else None


def week_start(year: int, week: int, kind: str) -> datetime.date:
    """ISO weeks start on Monday and epidemiological ones on Sunday. Week 1 holds 4 January."""

    def first(of: int) -> datetime.date:
        fourth = datetime.date(of, 1, 4)
        return fourth - datetime.timedelta((fourth.weekday() + (kind == "epi")) % 7)

    start = first(year) + datetime.timedelta(weeks=week - 1)
    if week < 1 or start >= first(year + 1):
        raise ValueError(f"{year} has no week {week}")
    return start


def full_years(years: Sequence[int], first: int | None = None) -> dict[int, int]:
    """Two-digit years in the hundred from ``first``. By default they lie as close together as
    they can, and end no later than next year."""
    distinct = np.unique(years)
    if first is None:
        gaps = np.diff(distinct, append=distinct[0] + 100)
        latest, limit = int(distinct[gaps.argmax()]), datetime.date.today().year + 1
        first = limit - (limit - latest) % 100 - 99
    return {int(year): first + (int(year) - first) % 100 for year in distinct}


def _clock(match: re.Match[str]) -> Clock | None:
    def part(name: str) -> int:
        return int(
            next(
                (
                    match[f"{p}{name}"]
                    for p in ("", "dotted_", "short_", "packed_")
                    if match[f"{p}{name}"]
                ),
                0,
            )
        )

    hour, minute, second = int(match["hour"]), part("minute"), part("second")
    if match["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    if minute > 59 or second > 60 or (hour, minute, second) > (24, 0, 0):
        return None
    fraction = round(float(f"0.{match['fraction'] or 0}") * 1e6)
    microseconds = ((hour * 60 + minute) * 60 + second) * 10**6 + fraction
    if match["sign"]:  # GMT+0100 is an hour east, whatever POSIX makes of that spelling.
        offset = int(match["hours"]) + int(match["minutes"] or 0) / 60
        return Clock(microseconds, offset if match["sign"] == "+" else -offset)
    if match["name"] in _ZONES:
        return Clock(microseconds, _ZONES[match["name"]])
    return Clock(microseconds, None, match["place"] or match["name"])
