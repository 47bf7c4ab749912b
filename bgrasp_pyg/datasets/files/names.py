"""Node names: text that is compared without regard to stray spaces or letter case."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

_INVISIBLE = re.compile("[\u200b\u2060\ufeff\u200e\u200f]")
# A spreadsheet's mark on text that would otherwise run as a formula.
_DEFUSED = re.compile(r"^'(?=[=+@-])")


def tidy(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    return " ".join(_INVISIBLE.sub("", unicodedata.normalize("NFC", str(cell))).split())


class Matcher:
    """Numbers names by first appearance, and calls each by its most common spelling."""

    def __init__(self, names: Iterable[str] = (), match_case: bool = False) -> None:
        self.match_case = match_case
        self._numbers: dict[str, int] = {}
        self._spellings: list[Counter[str]] = []
        for name in names:
            self.add(name)

    def __len__(self) -> int:
        return len(self._spellings)

    @property
    def names(self) -> list[str]:
        return [spellings.most_common(1)[0][0] for spellings in self._spellings]

    def add(self, name: str, count: int = 1) -> int:
        number = self._numbers.setdefault(self._key(name), len(self))
        if number == len(self):
            self._spellings.append(Counter())
        self._spellings[number][name] += count
        return number

    def index(self, name: str) -> int | None:
        return self._numbers.get(self._key(name))

    def count_known(self, names: Iterable[str]) -> int:
        """How many of this matcher's names are among ``names``."""
        return len({self.index(name) for name in names} - {None})

    def share_known(self, names: Iterable[str]) -> float:
        known = [self.index(name) is not None for name in set(names)]
        return sum(known) / max(len(known), 1)

    def _key(self, name: str) -> str:
        name = _DEFUSED.sub("", name)
        return name if self.match_case else name.casefold()
