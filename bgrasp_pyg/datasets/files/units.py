"""Readings that are written with their unit, as in "19.5 °C" or "1.2 kW"."""

import re
from dataclasses import replace

import pandas as pd

from bgrasp_pyg.datasets.files.names import Matcher
from bgrasp_pyg.datasets.files.numbers import is_gap, is_reading
from bgrasp_pyg.datasets.files.spellings import spell
from bgrasp_pyg.datasets.files.table import Table
from bgrasp_pyg.errors import DataError

_WITH_UNIT = re.compile(r"([+\u2212-]?\d(?:[\d.,' ]*\d)?) ?((?:[^\W\d_]|[°%])[^\s:]{0,11})")
_PREFIXES = {"": 0, "k": 3, "M": 6, "G": 9, "T": 12, "m": -3, "\u00b5": -6, "\u03bc": -6, "n": -9}
_SAMPLE = 20


def without_units(table: Table, graph: Matcher) -> Table:
    """The table with plain numbers in each column whose every cell has a unit."""
    for column, name in enumerate(table.header):
        head = table.cells[column].head(_SAMPLE)
        if head.dtype.kind in "biufM" or not any(_has_unit(str(cell)) for cell in head):
            continue
        texts = table.text(column)
        distinct = [text for text in texts.unique() if not is_gap(text)]
        matches = [match for text in distinct if (match := _WITH_UNIT.fullmatch(text))]
        units = list(dict.fromkeys(match[2] for match in matches))
        # Names such as "1 north" and "2 south" have about as many endings as numbers.
        is_named = len(matches) < 2 * len(units) - 1 or graph.count_known(distinct)
        if len(matches) < len(distinct) or is_named or column == table.column("node"):
            continue
        if (powers := _powers(units)) is None:
            line = texts.index[texts.str.endswith(units[1]).argmax()]
            raise DataError(
                f"{table.at(line)}: the unit of {name!r} changes from {units[0]} to {units[1]}; "
                "write the column in one unit."
            )
        numbers = {m[0]: m[1] + (f"e{powers[m[2]]}" if powers[m[2]] else "") for m in matches}
        cells = table.cells.copy()
        cells[column] = pd.Series([numbers.get(text, text) for text in texts], texts.index, object)
        table = replace(table, cells=cells)
        unit = units[0][bool(powers[units[0]]) :]
        table.options.notes.append(f"{table.name}: read {name!r} as numbers in {unit}.")
    return table


def _has_unit(text: str) -> bool:
    return bool(_WITH_UNIT.fullmatch(text.strip())) and not is_reading(text) and not spell(text)


def _powers(units: list[str]) -> dict[str, int] | None:
    """Each unit's power of ten in their common base, if they differ by SI prefixes alone."""
    if len(units) == 1:
        return {units[0]: 0}
    shortest = min(units, key=len)
    for base in filter(None, (shortest, shortest[1:])):
        prefixes = [unit.removesuffix(base) if unit.endswith(base) else "?" for unit in units]
        if set(prefixes) <= _PREFIXES.keys() and base[-1] not in "23\u00b2\u00b3":
            return {unit: _PREFIXES[prefix] for unit, prefix in zip(units, prefixes, strict=True)}
    return None
