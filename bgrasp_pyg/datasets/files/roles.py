"""What each column of a table of readings is, decided by its content before its header."""

import re
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bgrasp_pyg.datasets.files.names import Matcher
from bgrasp_pyg.datasets.files.numbers import is_gap, is_number, is_reading
from bgrasp_pyg.datasets.files.options import COUNTERS, GROUPS, ROLES
from bgrasp_pyg.datasets.files.spellings import spell
from bgrasp_pyg.datasets.files.table import Table, header_key
from bgrasp_pyg.datasets.files.time_columns import find_time, is_piece_of_time
from bgrasp_pyg.datasets.files.times import is_like_times, parse_times
from bgrasp_pyg.errors import DataError

TOTALS = re.compile(
    r"(grand |sub)?totals?\b.*|sum|all|mean|average|gesamt|insgesamt", re.IGNORECASE
)
_FORMAT = re.compile(r"\d+[sdn]")
# X2001, YR2001, "2001 [YR2001]" and "d_17" head a time's column.
_DECORATED_TIME = re.compile(
    r"(?:x|yr?|year|t|d|day|week|step)[_ ]?(\d[\d./-]*)|(\S+) \[\w+\]", re.IGNORECASE
)
_MOST_COLUMNS, _SAMPLE, _FEWEST_TO_COUNT = 16, 200, 5


@dataclass
class Roles:
    """``values`` are the nodes' columns in a wide table, the one column of a long table, or the
    times' columns in a table with a row per node, whose times are then ``headings``."""

    values: list[int]
    node: int | None = None
    time: int | None = None
    series: int | None = None
    headings: list[str] | None = None
    of_time: list[int] = field(default_factory=list)

    @property
    def used(self) -> set[int | None]:
        return {self.node, self.time, self.series, *self.values, *self.of_time}


def without_margins(table: Table, nodes: Matcher) -> Table:
    """Without rows of units or formats under the header, and without totals and footnotes."""
    cells, dropped = table.cells, []

    def texts(row: int) -> list[str]:
        return [str(cell).strip() for cell in cells.iloc[row, : 4 * _MOST_COLUMNS]]

    for row in range(min(2, len(cells) - 1)):
        words = [text for text in texts(row) if not is_gap(text)]
        is_plain = not any(is_reading(t) or spell(t) or nodes.index(t) is not None for t in words)
        above_numbers = any(
            is_number(b) and not is_gap(a) for a, b in zip(texts(row), texts(-1), strict=True)
        )
        # With no name or time, a row of dashes can only stand for units.
        is_dashes = set(texts(row)[1:]) == {"-"} and not texts(row)[0]
        is_units = words and (all(map(_FORMAT.fullmatch, words)) or (is_plain and above_numbers))
        if not (is_units or is_dashes):
            break
        dropped.append((row, "gives units or formats"))
    is_repeat = np.zeros(len(cells), dtype=bool)
    for row, _ in dropped:  # A table that is joined from blocks has them under each header.
        is_repeat |= (cells == cells.iloc[row]).all(axis=1).to_numpy()
    for row in range(len(cells) - 1, max(len(cells) - 30, len(dropped)), -1):
        first, *rest = texts(row)
        if nodes.index(first) is not None or is_number(first) or spell(first):
            break
        if TOTALS.fullmatch(first.rstrip(":")):
            dropped.append((row, "is a total"))
        elif (
            first and not any(rest) and len(rest) > 1 and (" " in first or spell(texts(row - 1)[0]))
        ):
            dropped.append((row, "is a footnote"))
        else:
            break
    for row, reason in dropped:
        table.options.notes.append(f"{table.at(cells.index[row])} {reason}, and was skipped.")
    return table.with_rows(
        ~(np.isin(np.arange(len(cells)), [row for row, _ in dropped]) | is_repeat)
    )


def find_roles(table: Table, nodes: Matcher, snapshots: bool) -> Roles:
    """``nodes`` are the graph's, if there is one. With ``snapshots``, times are only labels."""
    node = node_column(table, nodes)
    others = [
        c
        for c, name in enumerate(table.header)
        if c != node and (node is not None or nodes.index(name) is None)
    ]
    labels = _series_columns(table, others)
    series = labels[0] if len(labels) == 1 else _joined_labels(table, labels)
    others = [column for column in others if column not in labels]
    if node is not None and (headings := _headings(table, others, snapshots)):
        return Roles(
            list(headings), node, series=series, headings=list(headings.values()), of_time=labels
        )

    keys = [column for column in (node, series) if column is not None]
    groups = (
        table.cells.groupby(keys, sort=False, dropna=False).ngroup().to_numpy() if keys else None
    )
    if snapshots:
        time = table.column("time", others)
        if time is None and node is None and others[:1] == [0]:
            time = 0
        of_time: list[int] = []
    else:
        time, of_time = find_time(table, others, groups, node is None)
    roles = Roles([], node, time, series, of_time=[*of_time, *labels])
    rest = [c for c, name in enumerate(table.header) if c not in roles.used and name]
    if node is None:
        roles.values = [
            c for c in rest if nodes.index(table.header[c]) is not None or _is_node(table, c, time)
        ]
        is_lone = len(roles.values) == 1 and not len(nodes) and time is not None and not snapshots
        if is_lone and series is not None and "series" not in table.options.columns:
            table.options.notes.append(
                f"{table.name}: took {table.header[series]!r} as the node, as one node alone has "
                "no edges."
            )
            roles.node, roles.series = series, None
    else:
        if time is None and not snapshots:
            table.required("time")
        roles.values = [_value_column(table, rest, node)]
    return roles


def _series_columns(table: Table, among: list[int]) -> list[int]:
    """Those that the user names, or else those that are named and filled like labels."""
    if (chosen := table.options.columns.get("series")) is not None:
        keys, names = [*map(header_key, table.header)], _named_series(table)
        if isinstance(chosen, list | tuple) and set(names) <= set(keys):
            return [keys.index(name) for name in names]
        return [table.required("series")]
    table.column("series", among)  # It refuses two of one name.
    found = [c for c in among if header_key(table.header[c]) in (*ROLES["series"], *GROUPS)]
    return [column for column in found if _holds_labels(table, column)]


def _named_series(table: Table) -> list[str]:
    chosen = table.options.columns.get("series", [])
    return [
        header_key(str(name)) for name in (chosen if isinstance(chosen, list | tuple) else [chosen])
    ]


def _holds_labels(table: Table, column: int) -> bool:
    """Words, or whole numbers in runs; or any that tell apart the rows of one time."""
    texts = table.text(column)
    if not is_numeric(table, column) or time_repeats(table):
        return True
    return 2 * (texts != texts.shift()).sum() <= len(texts) + 1 and texts.str.isdigit().all()


def _joined_labels(table: Table, columns: list[int]) -> int | None:
    if not columns:
        return None
    names = [table.header[column] for column in columns]
    table.options.notes.append(f"{table.name}: each {' and '.join(map(repr, names))} is a series.")
    first, *rest = map(table.names, columns)
    return table.add_column(" ".join(names), first.str.cat(rest, sep="/"))


def node_column(table: Table, nodes: Matcher, is_list: bool = False) -> int | None:
    """The one that holds the most of the graph's names. A wide table has none.

    ``is_list`` is for a table that has a row per node and no readings.
    """
    if "node" in table.options.columns and (named := table.column("node")) is not None:
        return named
    keys = [header_key(name) for name in table.header[:_MOST_COLUMNS]]
    usual = [
        c
        for c, key in enumerate(keys)
        if key in ROLES["node"] and nodes.index(table.header[c]) is None
    ]
    usual.sort(key=lambda column: ROLES["node"].index(keys[column]))
    if not len(nodes):
        return _node_column_by_shape(table, usual)
    in_header, scores = 0 if is_list else nodes.count_known(table.header), {}
    for column, key in enumerate(keys):
        if column in usual or (
            key not in ROLES["time"] and (is_list or nodes.index(table.header[column]) is None)
        ):
            distinct = table.text(column).unique()
            known = nodes.count_known(distinct)
            if (
                known >= min(len(nodes), len(distinct)) / 2
                and known + (column in usual) > in_header
            ):
                # Readings that happen to be small whole numbers can look like numbered nodes.
                scores[column] = (
                    known + len(nodes) / 2 * (column in usual),
                    known / len(distinct),
                    -column,
                )
    if not scores:
        if "node" in table.options.columns and not in_header and not is_list:
            table.required("node")
        return usual[0] if usual and not in_header else None
    best = max(scores, key=lambda column: scores[column])
    if usual[:1] != [best] and (usual or table.header[best]):
        table.options.notes.append(
            f"{table.name}: took {table.header[best]!r} as the node, as it holds the graph's names."
        )
    return best


def _node_column_by_shape(table: Table, usual: list[int]) -> int | None:
    """With no graph to go by: the column of words that has the most different ones."""
    words = [
        column
        for column in range(min(len(table.header), _MOST_COLUMNS))
        if not is_numeric(table, column)
        and not is_like_times(table.text(column).head(_SAMPLE).tolist())
        and header_key(table.header[column])
        not in (*ROLES["series"], *ROLES["time"], "month", "weekday", *_named_series(table))
        and (table.text(column) != "").all()
    ]
    counts = {column: table.text(column).nunique() for column in dict.fromkeys([*usual, *words])}
    has_headings = bool(_headings(table, range(1, len(table.header)), False))
    numeric = sum(is_numeric(table, c) for c in range(min(len(table.header), _MOST_COLUMNS)))
    rows, time = len(table.cells), time_column(table)
    is_one_time = time is not None and rows > 1 and table.cells[time].nunique() == 1
    for column in list(counts):
        key = header_key(table.header[column])
        # Numbers beside times that all differ are readings, and subjects have several of those.
        is_read = is_numeric(table, column) and time is not None and table.cells[time].is_unique
        is_read = is_read or (column not in usual and _is_a_state(table, column, time))
        if is_read or (key in GROUPS and numeric - (time is not None) > 1 and not has_headings):
            del counts[column]
    # In a long table each name comes again and again, beside few columns of numbers.
    counts = {
        c: n
        for c, n in counts.items()
        if n > 1
        and (
            has_headings
            or is_one_time
            or (2 * n <= rows and (c in usual or time_repeats(table) or numeric <= 2))
        )
    }
    if not counts and time is not None and numeric - is_numeric(table, time) == 2:
        counts = {c: table.cells[c].nunique() for c in completing_columns(table, time)}
    if not counts:
        return None

    def tells_rows_apart(column: int) -> bool:
        return (
            time is not None
            and len(counts) > 1
            and not table.cells.duplicated([column, time]).any()
        )

    best = max(counts, key=lambda column: (tells_rows_apart(column), counts[column]))
    if header_key(table.header[best]) != "node":
        table.options.notes.append(
            f"{table.name}: took {table.header[best]!r} as the node; set columns={{node: NAME}} "
            "to change that."
        )
    return best


def _is_a_state(table: Table, column: int, time: int | None) -> bool:
    """Whether it keeps each value for a while as the time runs on, as a code of quality does."""
    texts = table.text(column)
    if (
        time is None
        or not table.cells[time].is_unique
        or 3 * (texts != texts.shift()).sum() > len(texts)
    ):
        return False
    quiet = replace(table, options=replace(table.options, notes=[], found={}))
    try:
        steps = np.diff(parse_times(quiet, time).values)
    except DataError:
        return False
    return bool((steps > 0).all() or (steps < 0).all())


def completing_columns(table: Table, time: int) -> list[int]:
    """Those of whole numbers that recur, and that make each row unique together with the time."""
    labels = (*ROLES["series"], *GROUPS, *ROLES["value"], *_named_series(table))
    return [
        column
        for column, name in enumerate(table.header[:_MOST_COLUMNS])
        if column != time
        and header_key(name) not in labels
        and not is_piece_of_time(name)
        and time_repeats(table)
        and 2 * table.cells[column].nunique() <= len(table.cells)
        and table.text(column).str.isdigit().all()
        and not table.cells.duplicated([column, time]).any()
    ]


def time_column(table: Table) -> int | None:
    """The one that is named so, or else the first that holds dates."""
    if (named := table.column("time")) is not None:
        return named
    first = range(min(len(table.header), _MOST_COLUMNS))
    return next((c for c in first if is_like_times([*map(str, table.cells[c].head(20))])), None)


def time_repeats(table: Table) -> bool:
    time = time_column(table)
    return time is not None and 2 * table.cells[time].nunique() <= len(table.cells)


def _headings(table: Table, among: range | list[int], snapshots: bool) -> dict[int, str]:
    """The columns whose headers are times, if the table has a row per node."""
    if "value" in table.options.columns or (
        table.column("time", among) is not None and table.column("value", among) is not None
    ):
        return {}
    if snapshots:
        is_wide = len(among) > 2 and table.column("time") is None and table.column("value") is None
        return {column: table.header[column] for column in among} if is_wide else {}
    found = {}
    for column in among:
        match = _DECORATED_TIME.fullmatch(text := table.header[column])
        text = (match[1] or match[2]) if match else text
        if is_number(text) or spell(text):
            found[column] = text
    # Numbered nodes head a wide table in the same way, but beside a column of times.
    has_time = (
        table.column("time", [c for c in range(len(table.header)) if c not in found]) is not None
    )
    return found if len(found) > 1 and not has_time else {}


def is_numeric(table: Table, column: int) -> bool:
    cells = table.cells[column]
    if pd.api.types.is_numeric_dtype(cells):
        return True
    texts = [text for text in map(str, pd.unique(cells)[:_SAMPLE]) if not is_gap(text)]
    return 2 * sum(map(is_reading, texts)) >= len(texts) > 0


def _is_node(table: Table, column: int, time: int | None) -> bool:
    """Of a wide table's column that the graph does not name: no remark, total or count of rows."""
    name, texts = table.header[column], table.text(column)
    if not any(map(is_reading, texts.unique())):
        return False
    # Loggers number their rows before the time, under any header.
    leads = time is not None and column < min(time, 2) and len(texts) >= _FEWEST_TO_COUNT
    if (leads or header_key(name) in COUNTERS) and _counts_up(texts):
        return False
    if not TOTALS.fullmatch(name):
        return True
    # ALL and SUM are also tickers, so such a column must move with the others' sum.
    head = table.with_rows(np.arange(min(len(texts), _SAMPLE)))
    others = [c for c in range(len(table.header)) if c != column and c != time_column(table)]
    numbers = pd.DataFrame(
        {c: pd.to_numeric(head.text(c), errors="coerce") for c in (column, *others)}
    )
    ratios = numbers[column] / numbers[others].sum(axis=1)
    return not re.search("total|gesamt", name, re.IGNORECASE) and ratios.std() > 0.01 * abs(
        ratios.mean()
    )


def _counts_up(texts: pd.Series) -> bool:
    return bool((pd.to_numeric(texts, errors="coerce").diff().iloc[1:] == 1).all())


def _value_column(table: Table, rest: list[int], node: int) -> int:
    if "value" in table.options.columns:
        return table.required("value")
    if table.column("x", rest) is not None and table.column("y", rest) is not None:
        rest = [c for c in rest if c not in (table.column("x", rest), table.column("y", rest))]
    if (named := table.column("value", rest)) is not None:
        return named
    numeric = rest if len(rest) == 1 else [column for column in rest if is_numeric(table, column)]
    # A code, a height or a population never changes within a node.
    varying = [c for c in numeric if table.cells[c].groupby(table.cells[node]).nunique().max() > 1]
    varying = [c for c in varying if not _counts_rows(table, c)] or varying
    if len(chosen := varying or numeric) != 1:
        listed = ", ".join(repr(table.header[column]) for column in (chosen or rest)[:8])
        raise DataError(
            f"{table.at(table.header_line)}: the readings could be {listed or 'in no column'}; "
            "name their column with columns={value: NAME}."
        )
    if len(rest) > 1:
        table.options.notes.append(
            f"{table.name}: took {table.header[chosen[0]]!r} as the readings."
        )
    return chosen[0]


def _counts_rows(table: Table, column: int) -> bool:
    return header_key(table.header[column]) in COUNTERS
