"""From bytes to text."""

import codecs
import re
from collections.abc import Collection

from charset_normalizer import from_bytes

from bgrasp_pyg.errors import DataError, SettingError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# In order of preference, where the detector finds several equally plausible.
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1254", "cp1253", "cp1257", "cp1255", "cp1256", "cp874"),
    *("cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850"),
)
_SAMPLE_WORDS = 2000
_COMMON_CHARACTERS = {
    "gb18030": re.compile(rb"(?:[\xb0-\xd7][\xa1-\xfe])+"),
    "cp949": re.compile(rb"(?:[\xb0-\xc8][\xa1-\xfe])+"),
}


def decode(
    raw: bytes, name: str, encoding: str | None = None, known_words: Collection[str] = ()
) -> tuple[str, str | None]:
    """The text, and the code page if that was a guess.

    Args:
        encoding: Applies unless the file is marked as Unicode or is valid UTF-8, so that one
            setting serves files of both kinds.
        known_words: `foreign_words` of a companion file, the best evidence for a code page.
    """
    if (text := decode_unicode(raw, name)) is not None:
        return text, None
    guess = None if encoding else _guess_code_page(raw, name, known_words)
    try:
        return raw.decode(encoding or guess or "").removeprefix("\ufeff"), guess
    except LookupError:
        raise SettingError(f"encoding={encoding!r} is unknown; try cp1252 or utf-8.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise DataError(
            f"{name}, line {line}: not {encoding or guess} text; set another encoding."
        ) from None


def decode_unicode(raw: bytes, name: str) -> str | None:
    """The text if the bytes are Unicode, and otherwise ``None``."""
    marked = next((encoding for mark, encoding in _MARKS if raw.startswith(mark)), None)
    if marked is None and raw[:4000].count(0) > len(raw[:4000]) / 5:
        marked = "utf-16-be" if raw[:4000:2].count(0) > raw[1:4000:2].count(0) else "utf-16-le"
    try:
        text = raw.decode(marked or "utf-8").replace("\ufeff", "")
    except UnicodeDecodeError as error:
        if marked is None and b"\0" not in raw:
            readable = raw.decode("utf-8", errors="replace")
            # Other code pages seldom form valid UTF-8 by chance, so this is damage.
            if len(re.findall("[^\0-\x7f\ufffd]", readable)) < 3 * readable.count("\ufffd"):
                return None
            line = raw.count(b"\n", 0, error.start) + 1
            raise DataError(
                f"{name}, line {line}: a stray byte in UTF-8 text; retype that line."
            ) from None
        text = "\0."
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise DataError(f"{name} is not readable text; save it as CSV, TSV, xlsx or Parquet.")
    return text


def foreign_words(text: str) -> set[str]:
    if text.isascii():
        return set()
    return {word for word in re.findall(r"[^\W\d_]+", text.casefold()) if not word.isascii()}


def _guess_code_page(raw: bytes, name: str, known_words: Collection[str]) -> str:
    # Digits would drown the few words that tell code pages apart.
    cells = dict.fromkeys(cell for cell in re.split(rb"[,;\t\r\n]+", raw) if not cell.isascii())
    sample = b" ".join(list(cells)[:_SAMPLE_WORDS])
    plausibility = {}
    for page in _CODE_PAGES:
        match = from_bytes(
            sample, cp_isolation=[page], threshold=10.0, enable_fallback=False
        ).best()
        if match is not None:
            shared = len(foreign_words(str(match)) & set(known_words))
            plausibility[page] = (shared, -round(match.chaos, 1))
    if not plausibility:
        raise DataError(f"{name} is in no known encoding; set encoding, or save it as UTF-8.")
    best = max(plausibility, key=lambda page: plausibility[page])
    # The detector needs more text than a few names to tell Chinese and Korean from the rest.
    runs = re.findall(rb"[\x80-\xff]+", sample)
    pages = [
        page for page, common in _COMMON_CHARACTERS.items() if all(map(common.fullmatch, runs))
    ]
    if plausibility[best][0] or not pages or max(map(len, runs)) < 4:
        return best
    if len(pages) > 1:
        word = next(iter(cells))
        raise DataError(
            f"{name} could be Chinese ({word.decode('gb18030')!r}) or Korean "
            f"({word.decode('cp949')!r}); set encoding=gb18030 or encoding=cp949."
        )
    return pages[0]
