"""A header over rows that know their line."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bgrasp_pyg.datasets.files.names import Matcher, tidy
from bgrasp_pyg.datasets.files.options import ROLES, Options
from bgrasp_pyg.errors import DataError
from bgrasp_pyg.results.wording import first_few


@dataclass
class Table:
    """``cells`` has numbered columns, text unless the source has types. Its index is the line.

    An array ``is_unnamed``, and the entries of an adjacency matrix make a table that ``is_matrix``.
    An array that is known to have a column per node has its number of ``runs``, laid end to end.
    One with several ``channels`` holds a table for each.
    """

    name: str
    header: list[str]
    cells: pd.DataFrame
    options: Options
    header_line: int = 1
    delimiter: str | None = None
    unit: str = "line"
    is_unnamed: bool = False
    is_matrix: bool = False
    runs: int = 0
    channels: tuple["Table", ...] = ()

    def at(self, line: int) -> str:
        return f"{self.name}, {self.unit} {line}"

    def renamed(self, name: str) -> "Table":
        return replace(self, name=name)

    def with_rows(self, rows: np.ndarray) -> "Table":
        """By a mask, or by their places."""
        return replace(self, header=list(self.header), cells=self.cells.iloc[rows])

    def add_column(self, name: str, texts: pd.Series) -> int:
        self.header = [*self.header, name]
        self.cells = pd.concat(
            [self.cells, texts.astype(object).rename(len(self.header) - 1)], axis=1
        )
        return len(self.header) - 1

    def has(self, names: object) -> bool:
        """Whether it has this column, or all of these."""
        wanted = names if isinstance(names, list | tuple) else [names]
        return {header_key(str(name)) for name in wanted} <= set(map(header_key, self.header))

    def check_has_rows(self, content: str) -> None:
        if self.cells.empty:
            raise DataError(
                f"{self.name} has a header but no {content}; check that it is the right file."
            )

    def column(self, role: str, among: Collection[int] | None = None) -> int | None:
        """The column that the user names for ``role``, or else the one with a usual header."""
        chosen = self.options.columns.get(role)
        if isinstance(chosen, list | tuple):
            return None
        keys = [header_key(name) for name in self.header]
        for wanted in ROLES[role] if chosen is None else [header_key(str(chosen))]:
            found = [
                i for i, key in enumerate(keys) if key == wanted and (among is None or i in among)
            ]
            if len(found) > 1:
                raise DataError(
                    f"{self.at(self.header_line)}: two columns are called "
                    f"{self.header[found[0]]!r}; rename one."
                )
            if found:
                return found[0]
        return None

    def required(self, role: str, fallback: int | None = None) -> int:
        column = self.column(role)
        if column is None and (fallback is None or role in self.options.columns):
            raise DataError(
                f"{self.at(self.header_line)}: no {self.options.columns.get(role, role)!r} column "
                f"among {', '.join(self.header[:8])}; name it with columns={{{role}: NAME}}."
            )
        return column if column is not None else fallback or 0

    def text(self, column: int) -> pd.Series:
        values = self.cells[column]
        codes, distinct = pd.factorize(values)
        return pd.Series(
            np.array([*map(tidy, distinct), ""], dtype=object)[codes], values.index, object
        )

    def node_numbers(self, column: int, nodes: Matcher) -> np.ndarray:
        """Adds a column's names to ``nodes``, and gives each row's number there."""
        codes, distinct = pd.factorize(self.names(column))
        counts = np.bincount(codes).tolist()
        return np.array([nodes.add(*pair) for pair in zip(distinct, counts, strict=True)])[codes]

    def names(self, column: int) -> pd.Series:
        names = self.text(column)
        if (names == "").any():
            line = names.index[(names == "").argmax()]
            raise DataError(
                f"{self.at(line)}: {self.header[column]!r} is empty; fill it in or delete the row."
            )
        return names

    def note_unused(self, used: Collection[int | None]) -> None:
        if unused := [name for i, name in enumerate(self.header) if i not in used and name]:
            self.options.notes.append(
                f"{self.name}: did not use {first_few(list(map(repr, unused)), most=12)}."
            )

    def without_header(self) -> "Table":
        """The same table, when its first row turns out to be data."""
        first = pd.DataFrame([self.header], index=[self.header_line])
        cells = pd.concat([first, self.cells.astype(object)])
        names = [f"column {i + 1}" for i in range(len(self.header))]
        return Table(
            self.name, names, cells, self.options, self.header_line, self.delimiter, self.unit
        )


def bare_key(name: str) -> str:
    """Without a unit or a format in brackets."""
    return header_key(re.sub(r"[(\[].*?[)\]]", "", name))


def header_key(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())
