"""From the bytes of a text file to its characters."""

import codecs
import gzip
import re
import unicodedata
import zlib
from pathlib import Path

from surveymiss._core.errors import DataError, listed, warn
from surveymiss._core.limits import TEXT_BYTES, check_limit

# Longer marks first, since that of UTF-32 begins with that of UTF-16.
_MARKS = [(codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8")]
_MARKS += [(codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16")]
# The letters and signs of some Western European languages. A file in another code page seldom keeps to one.
_ALPHABETS = ("äöüßéè", "àâæçéèêëîïôœùûüÿ", "áéíóúñü¿¡", "áàâãçéêíóôõúü", "àèéìòù", "åäöéü", "æøåéü", "áéíóúýþðæö")
_SIGNS = "\xa0€£°µ±×§©®–—‘’“”„…«»•ºª²·"


def read_text(file: Path, encoding: str | None) -> str:
    raw = _bytes_of(file)
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    chosen = encoding or marked or _unmarked_utf16(raw[:4096])
    try:
        text = raw.decode(chosen or "utf-8")
    except LookupError as error:
        raise DataError(f"encoding={encoding!r} is not known. Try 'utf-8', 'utf-16' or 'cp1252'.") from error
    except UnicodeDecodeError as error:
        if chosen is not None:
            line = raw.count(b"\n", 0, error.start) + 1
            raise DataError(
                f"{file.name!r} is not {chosen} text, from line {line} on. Give another encoding=."
            ) from error
        text = _code_page(raw, file)
    if "\0" in text.rstrip("\0"):
        raise DataError(f"{file.name!r} is not a text file, or not in this encoding. Give format= or encoding=.")
    # Files that were joined keep their marks inside, and old programs end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\0\x1a")
    # An accent may be saved apart from its letter, which would make two categories of one label.
    return unicodedata.normalize("NFC", text)


def _bytes_of(file: Path) -> bytes:
    remedy = "Convert it to Parquet, or scan it with polars."
    check_limit("The file's bytes", file.stat().st_size, TEXT_BYTES, remedy)
    raw = file.read_bytes()
    if not raw.startswith(b"\x1f\x8b"):
        return raw
    parts, size = [], 0
    try:
        with gzip.open(file) as stream:
            while part := stream.read(1 << 24):
                check_limit("The file's unpacked bytes", size := size + len(part), TEXT_BYTES, remedy)
                parts.append(part)
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"{file.name!r} cannot be unpacked: {error}. It may have been cut short.") from error
    return b"".join(parts)


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) <= max(len(start) / 16, 4 * min(even, odd)):
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _code_page(raw: bytes, file: Path) -> str:
    """The bytes cannot tell code pages apart, so only text that reads as one Western language is taken, aloud."""
    text = raw.decode("cp1252", errors="replace")
    words = list(dict.fromkeys(re.findall(r"[A-Za-z]{0,20}[^\0-\x7f][A-Za-z\x80-\uffff]{0,20}", text[:5_000_000])))
    letters = {letter for letter in set(text.lower()) if letter > "\x7f"} - set(_SIGNS)
    is_foreign = any(re.search(r"[\xc0-\xff]{3}|[ÃÂ][\x80-\xbf\u0100-\uffff]", word) for word in words)
    if not is_foreign and letters <= set("".join(_ALPHABETS)):
        if not any(letters <= set(alphabet) for alphabet in _ALPHABETS) or letters & set("æøìèùþðý"):
            warn(
                f"{file.name!r} is not Unicode, and was read as cp1252, giving {listed(words)}. If that is "
                "wrong, give encoding=."
            )
        return text
    raise DataError(
        f"{file.name!r} is not Unicode, and its code page is unclear: as Western European text it has {listed(words)}. "
        f"Give encoding=, {_guess(raw)}such as 'cp1252' (Western), 'cp1250' (Central European) or 'cp1251' (Cyrillic)."
    )


def _guess(raw: bytes) -> str:
    try:
        import charset_normalizer
    except ImportError:
        return ""
    best = charset_normalizer.from_bytes(raw[:1_000_000]).best()
    return f"perhaps {best.encoding!r}, or another " if best else ""
