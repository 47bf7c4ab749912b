"""A column of times, as numbers or as moments."""

import datetime
import re
import zoneinfo
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import pandas as pd

from bgrasp_pyg.datasets.files.numbers import is_number, parse_numbers
from bgrasp_pyg.datasets.files.spellings import Spelling, full_years, spell, week_start
from bgrasp_pyg.datasets.files.table import Table, header_key
from bgrasp_pyg.datasets.files.zones import zone_of
from bgrasp_pyg.errors import DataError, SettingError

DAY = 86_400 * 10**6
"""In microseconds."""
_EXCEL_DAYS_TO_1970 = 25569
_EPOCH = datetime.date(1970, 1, 1)
_PACKED = re.compile(r"((?:19|20)\d\d)(\d\d)(?:(\d)|(\d\d)(\d\d)?(\d\d)?(\d\d)?)?")

_DOTTED_MONTH = re.compile(r"(1[6-9]\d\d|2[01]\d\d)\.(0[1-9]|1[0-2]?)")


@dataclass
class Times:
    """``values`` are plain numbers, or whole microseconds: since 1970 for the ``kind`` "date",
    and since the first midnight for "clock"."""

    values: np.ndarray
    kind: str = "number"


def parse_times(table: Table, column: int, groups: np.ndarray | None = None) -> Times:
    """``groups`` numbers each row's node and series, within which times run on in order."""
    cells = table.cells[column]
    if pd.api.types.is_datetime64_any_dtype(cells) and not (
        cells.isna().any() or table.options.timezone
    ):
        moments = (cells.dt.tz_convert(None) if cells.dt.tz else cells).to_numpy("datetime64[us]")
        if cells.dt.tz:
            hours = (cells.dt.tz_localize(None).to_numpy() - moments) / np.timedelta64(1, "h")
            name = str(cells.dt.tz) if "/" in str(cells.dt.tz) else ""
            is_known = name in zoneinfo.available_timezones()
            table.options.found.setdefault("zone", name if is_known else zone_of(moments, hours))
        return Times(moments.astype(np.int64), "date")
    return _Column(table, column, groups).times()


def is_like_times(texts: list[str]) -> bool:
    """Whether most are written as dates or clock times. A plain number is not."""
    like = [
        spell(t) is not None and (not is_number(t) or bool(_PACKED.fullmatch(t))) for t in texts
    ]
    return 2 * sum(like) > len(like)


def _evenness(years: np.ndarray, months: np.ndarray, days: np.ndarray, clocks: np.ndarray) -> float:
    """The share of the steps that lie within a tenth of the median; 0 if a date is impossible."""
    pieces = pd.DataFrame(
        {
            "year": 2000 + (years - years[0] + 50) % 100 + (years[0] - 50),
            "month": months,
            "day": days,
        }
    )
    dates = pd.to_datetime(pieces, errors="coerce")
    if dates.isna().any() or len(dates) < 3:
        return 0.0
    steps = np.abs(np.diff(dates.to_numpy("datetime64[us]").astype(np.int64) + clocks))
    return float((np.abs(steps - np.median(steps)) <= 0.1 * np.median(steps)).mean())


class _Column:
    def __init__(self, table: Table, column: int, groups: np.ndarray | None) -> None:
        self.table, self.column, self.options = table, column, table.options
        self.texts, self.key = table.names(column), header_key(table.header[column])
        self.codes, distinct = pd.factorize(self.texts)
        self.distinct: list[str] = list(distinct)
        self.groups = np.zeros(len(self.codes), dtype=int) if groups is None else groups

    def times(self) -> Times:
        written, is_numeric = self.distinct, np.array([is_number(text) for text in self.distinct])
        if is_numeric.mean() > 0.5:
            if not is_numeric.all():
                self.refuse(int(is_numeric.argmin()))
            if (unpacked := self.unpacked() or self.dotted_months()) is None:
                return self.numbers()
            written = unpacked
        spellings = [spell(text) for text in written]
        if None in spellings:
            self.refuse(spellings.index(None), are_all=not any(spellings))
        if re.search(r"\d (?:[-\u2013]|to) \d", written[0]):
            self.note("took the start of each interval as its time")
        known = [spelling for spelling in spellings if spelling]
        clocks = np.array([s.clock.microseconds if s.clock else 0 for s in known], dtype=np.int64)
        if not any(spelling.date for spelling in known):
            return self.clock_times(clocks[self.codes])
        return Times(self.universal((self.days(known) * DAY + clocks)[self.codes], known), "date")

    def numbers(self) -> Times:
        numbers = parse_numbers(self.table, [self.column], allow_missing=False)[:, 0]
        if "date" in self.key and ((numbers > 2e4) & (numbers < 8e4)).all():
            self.note("read the dates as Excel's day numbers")
            milliseconds = np.round((numbers - _EXCEL_DAYS_TO_1970) * (DAY // 1000))
            seconds = np.round(milliseconds, -3)  # Excel keeps too few digits to hit a second.
            is_whole = np.abs(seconds - milliseconds).max() < 50
            return Times((seconds if is_whole else milliseconds).astype(np.int64) * 1000, "date")
        return Times(numbers)

    def unpacked(self) -> list[str] | None:
        """202252, 2023013123 and the like with their separators put in, unless they only count."""
        matches = [match for text in self.distinct if (match := _PACKED.fullmatch(text))]
        if len(matches) < len(self.distinct) or len({len(text) for text in self.distinct}) > 1:
            return None
        length, seconds = len(self.distinct[0]), np.array([int(match[2]) for match in matches])
        counts_on = len(set(np.diff(sorted(map(int, self.distinct))))) <= 1
        is_named = bool(re.search("date|day|week|month|year|yyyy|period|epi", self.key))
        if (
            length == 6
            and 1 <= seconds.min() <= seconds.max() <= 53
            and (is_named or not counts_on)
        ):
            written = [f"{match[1]}-{match[2]}" for match in matches]
            if (
                not re.search("week|ww|month|mm|epi", self.key)
                and not self.options.weeks
                and seconds.max() <= 12
                and len({m[1] for m in matches}) == 1
            ):
                self.stop(0, "could be a month or a week; call the column month or week")
        elif (
            length == 7
            and (is_named or not counts_on)
            and all(0 < int(m[2] + m[3]) < 367 for m in matches)
        ):
            starts = [
                datetime.date(int(m[1]), 1, 1) + datetime.timedelta(int(m[2] + m[3]) - 1)
                for m in matches
            ]
            written = [start.isoformat() for start in starts]
        elif length > 7 and all(
            1 <= int(m[2]) <= 12 and 1 <= int(m[4]) <= 31 and int(m[5] or 0) <= 24 for m in matches
        ):
            written = [
                f"{m[1]}-{m[2]}-{m[4]} {m[5] or '00'}:{m[6] or '00'}:{m[7] or '00'}"
                for m in matches
            ]
        else:
            return None
        if length != 8:
            self.note(f"read {self.distinct[0]} as {written[0]}")
        return written

    def dotted_months(self) -> list[str] | None:
        """1990.01 to 1990.12, where a spreadsheet has made 1990.1 of October."""
        matches = [_DOTTED_MONTH.fullmatch(text) for text in self.distinct]
        pairs = [(match[1], match[2].ljust(2, "0")) for match in matches if match]
        if len(pairs) < max(len(matches), 3) or len({month for _, month in pairs}) < 3:
            return None
        if len({year for year, _ in pairs}) == 1 and not re.search("date|month", self.key):
            return None
        self.note(f"read {self.distinct[0]} as a year and a month")
        return [f"{year}M{month}" for year, month in pairs]

    def clock_times(self, clocks: np.ndarray) -> Times:
        self.note("the times have no date, so a clock that runs back starts a new day")
        is_next_day = pd.Series(clocks).groupby(self.groups).diff() < -DAY / 2
        return Times(clocks + DAY * is_next_day.groupby(self.groups).cumsum().to_numpy(), "clock")

    def days(self, spellings: list[Spelling]) -> np.ndarray:
        """Each distinct text's day since 1970."""
        dates = [spelling.date for spelling in spellings]
        if {} in dates:
            self.refuse(dates.index({}))
        self.settle_year_first(spellings)
        self.settle_years([date for date in dates if "year" in date])
        self.settle_order(dates)
        self.assume_years([date for date in dates if "year" not in date])
        if unclear := [date for date in dates if "month_or_week" in date]:
            is_week = bool(re.search("week|ww|epi", self.key) or self.options.weeks)
            is_week = is_week or (
                "month" not in self.key and max(int(d["month_or_week"]) for d in unclear) > 12
            )
            for date in unclear:
                date["week" if is_week else "month"] = date["month_or_week"]
        kind, days = self.week_kind(dates), []
        for place, date in enumerate(dates):
            year = int(date["year"])
            try:
                if "week" in date:
                    day = week_start(year, int(date["week"]), kind)
                    day += datetime.timedelta(int(date.get("weekday", 1)) - 1)
                else:
                    month = int(date.get("month") or 3 * int(date["quarter"]) - 2)
                    day = datetime.date(year, month, int(date.get("day", 1)))
            except ValueError as error:
                self.stop(place, f"is not a time like the others ({error}); correct it")
            days.append((day - _EPOCH).days)
        return np.array(days, dtype=np.int64)

    def settle_year_first(self, spellings: list[Spelling]) -> None:
        """23/08/30 may have its year first. It is read so if only that gives even steps."""
        dates, wanted = [spelling.date for spelling in spellings], self.options.yearfirst
        is_short = all("first" in date and len(date.get("year", "")) == 2 for date in dates)
        if not is_short or wanted is False or (wanted is None and self.options.dayfirst):
            return
        clocks = np.array([s.clock.microseconds if s.clock else 0 for s in spellings])
        a, b, c = (np.array([int(d[key]) for d in dates]) for key in ("first", "second", "year"))
        usual = max(_evenness(c, b, a, clocks), _evenness(c, a, b, clocks))
        if not wanted and (own := _evenness(a, b, c, clocks)) <= usual:
            if own == usual > 0 and len(set(c)) > 1:
                self.note("took the year to come last; set yearfirst=true if it comes first")
            return
        self.note(f"read {self.distinct[0]} with its year first; set yearfirst to change that")
        for date in dates:
            year, month = date.pop("first").zfill(2), date.pop("second")
            date |= {"year": year, "month": month, "day": date["year"]}

    def assume_years(self, dates: list[dict[str, str]]) -> None:
        """For dates that state none. A month that falls by half a year or more starts the next."""
        if not dates:
            return
        months = np.array([int(date["month"]) for date in dates])
        later = np.cumsum(np.diff(months, prepend=months[0]) <= -6)
        leaps = [
            k
            for k, d in zip(later, dates, strict=True)
            if (int(d["month"]), int(d["day"])) == (2, 29)
        ]
        first = 2004 - leaps[0] if leaps else 2001
        for date, count in zip(dates, later, strict=True):
            date["year"] = str(first + count)
        self.note(f"the dates have no year, so {first} was assumed")

    def settle_years(self, dates: list[dict[str, str]]) -> None:
        if short := [date for date in dates if len(date["year"]) == 2]:
            years = full_years([int(date["year"]) for date in short], self.options.century)
            for date in short:
                date["year"] = str(years[int(date["year"])])
            span = " to ".join(map(str, sorted({min(years.values()), max(years.values())})))
            self.note(f"read the two-digit years as {span}; set century to change that")

    def settle_order(self, dates: list[dict[str, str]]) -> None:
        """Whether the day or the month is written first."""
        places = [place for place, date in enumerate(dates) if "first" in date]
        first, second = (
            np.array([int(dates[p][key]) for p in places]) for key in ("first", "second")
        )
        stated = True if "ddmmy" in self.key else False if "mmddy" in self.key else None
        dayfirst = stated if self.options.dayfirst is None else self.options.dayfirst
        if dayfirst is None and places and max(first.max(), second.max()) > 12:
            dayfirst = bool((first > 12).sum() > (second > 12).sum())
        for place, one, other in zip(places, first, second, strict=True):
            # No country that writes dots puts the month first.
            if dayfirst is None and one != other and dates[place]["mark"] != ".":
                self.stop(
                    place,
                    "could have the day or the month first; set dayfirst=true or dayfirst=false",
                )
            day, month = (other, one) if dayfirst is False else (one, other)
            dates[place] |= {"day": str(day), "month": str(month)}

    def week_kind(self, dates: list[dict[str, str]]) -> str:
        """The user's or the header's, or else the one that has every week and skips the fewest."""
        weeks = sorted({(int(date["year"]), int(date["week"])) for date in dates if "week" in date})
        named = "iso" if "iso" in self.key else "epi" if re.search("epi|mmwr", self.key) else None
        if not weeks or self.options.weeks or named:
            return self.options.weeks or named or "iso"
        spans = {}
        for kind in ("iso", "epi"):
            try:
                starts = [week_start(year, week, kind) for year, week in weeks]
            except ValueError:
                continue
            spans[kind] = starts[-1] - starts[0]
        kind = min(spans, key=lambda kind: spans[kind], default="iso")
        self.note(
            f"read the weeks as {'ISO' if kind == 'iso' else 'epidemiological'} weeks; set weeks "
            "to change that"
        )
        return kind

    def universal(self, local: np.ndarray, spellings: list[Spelling]) -> np.ndarray:
        """Each row's moment in UTC, where its zone is known."""
        clocks = [spelling.clock for spelling in spellings]
        offsets = np.array([np.nan if c is None or c.offset is None else c.offset for c in clocks])
        zones = {clock.zone for clock in clocks if clock and clock.zone}
        places = {zone for zone in zones if "/" in zone}
        is_mixed = len(zones) > 1 or (zones and not np.isnan(offsets).all())
        if is_mixed or (
            np.isnan(offsets).any() and np.nan_to_num(offsets).any() and not self.options.timezone
        ):
            self.stop(
                int(np.isnan(offsets).argmax()),
                "has no known zone, where others have one; write it as in +01:00",
            )
        zone, bare = next(iter(places), self.options.timezone), np.isnan(offsets)[self.codes]
        moments = local - (np.nan_to_num(offsets) * 3.6e9).astype(np.int64)[self.codes]
        if zone and bare.any():
            # Of an hour that the clocks repeat, the first reading is in summer time.
            is_first = ~pd.DataFrame({"time": local, "group": self.groups}).duplicated().to_numpy()
            try:
                index = pd.DatetimeIndex(local.astype("datetime64[us]")).tz_localize(
                    zone, is_first, "NaT"
                )
            except (KeyError, ValueError, OSError):
                raise SettingError(
                    f"The time zone {zone!r} is unknown; give one such as Europe/Berlin."
                ) from None
            if (index.isna() & bare).any():
                self.stop(
                    int(self.codes[(index.isna() & bare).argmax()]),
                    f"does not exist in {zone}; check the zone",
                )
            moments = np.where(
                bare,
                index.tz_convert(None).to_numpy().astype("datetime64[us]").astype(np.int64),
                moments,
            )
        if zone:
            self.options.found.setdefault("zone", zone)
        elif not bare.all():
            hours = np.nan_to_num(offsets)[self.codes]
            self.options.found.setdefault("zone", zone_of(moments.astype("datetime64[us]"), hours))
        return moments

    def note(self, text: str) -> None:
        self.options.notes.append(f"{self.table.name}: {text}.")

    def refuse(self, place: int, are_all: bool = False) -> NoReturn:
        if are_all:
            self.stop(
                place,
                "is a spelling of time that is not supported; write a number or a date such as "
                "2024-01-31, or name the right column with columns={time: NAME}",
            )
        self.stop(
            place,
            "is not a time like the others; write a number or a date such as 2024-01-31, or "
            "delete the row",
        )

    def stop(self, place: int, complaint: str) -> NoReturn:
        line = self.texts.index[(self.codes == place).argmax()]
        raise DataError(f"{self.table.at(line)}: {self.distinct[place]!r} {complaint}.") from None
