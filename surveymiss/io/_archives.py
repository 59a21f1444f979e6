"""Files inside zip, gzip, bz2 and xz. Each is inflated under a name of our own, up to a size that is set beforehand."""

import bz2
import gzip
import lzma
import re
import shutil
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from surveymiss._core.errors import DataError
from surveymiss._core.limits import TEXT_BYTES
from surveymiss.io._formats import format_by_name
from surveymiss.io._source import SourceFile, choose_table
from surveymiss.io._workbook_parts import is_workbook

_STREAMS: dict[bytes, Callable[[Path], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](?:1AY&SY|\x17rE8P\x90)": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
}
# Microdata shrink 5 to 30 times. A file that is made to fill a disk shrinks 1,000 times or more.
_MOST_GROWTH = 200
_MOST_LAYERS = 4


class _Scratch:
    """A folder that is removed when nothing refers to it any more, which for a lazy frame is long after the call."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="surveymiss-"))
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


def is_data(name: str) -> bool:
    plain = re.sub(r"(?i)\.(gz|bz2|xz)$", "", PurePosixPath(name).name)
    is_note = re.fullmatch(r"(?i).*(read[ _-]?me|licen[cs]e).*\.txt", plain)
    return not is_note and (format_by_name(plain) is not None or plain.lower().endswith(".zip"))


def unpacked(
    source: SourceFile, tables: list[str | int], is_wanted: Callable[[str], bool] = is_data
) -> tuple[SourceFile, list[str | int]]:
    """The innermost file, and those of `tables` that are left to choose within it."""
    limit = max(TEXT_BYTES, _MOST_GROWTH * source.path.stat().st_size)
    for _ in range(_MOST_LAYERS):
        start = source.start(16)
        opener = next((opener for signature, opener in _STREAMS.items() if re.match(signature, start)), None)
        if opener is not None:
            with _unpacking(source), opener(source.path) as stream:
                source = _inflate(stream, re.sub(r"(?i)\.(gz|gzip|bz2|xz)$", "", source.name), limit)
        elif start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            with _unpacking(source), zipfile.ZipFile(source.path) as archive:
                if is_workbook(archive):
                    # A workbook is inflated in memory.
                    _check_size(source.name, sum(part.file_size for part in archive.infolist()), TEXT_BYTES)
                    return source, tables
                member, tables = _member(archive, source, tables, is_wanted)
                _check_size(member.filename, member.file_size, limit)
                with archive.open(member) as stream:
                    source = _inflate(stream, member.filename, limit)
        else:
            return source, tables
    raise DataError(f"{source.name!r} lies inside {_MOST_LAYERS} archives or more. Unpack it first.")


def _member(
    archive: zipfile.ZipFile, source: SourceFile, tables: list[str | int], is_wanted: Callable[[str], bool]
) -> tuple[zipfile.ZipInfo, list[str | int]]:
    # macOS adds a hidden twin of each file.
    files = [file for file in archive.infolist() if not re.search(r"(^|/)(\.[^/]*)?$", file.filename)]
    if not files:
        raise DataError(f"The archive {source.name!r} is empty.")
    table = tables[0] if tables else None
    named = [file for file in files if table in (file.filename, PurePosixPath(file.filename).name)]
    if len(named) == 1:
        return named[0], tables[1:]
    files = [file for file in files if is_wanted(file.filename)] or files
    if len(files) == 1 and len(tables) < 2 and table != 0 and not (isinstance(table, str) and is_wanted(table)):
        return files[0], tables
    return files[choose_table([file.filename for file in files], table, source)], tables[1:]


@contextmanager
def _unpacking(source: SourceFile) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:  # a password, or a method such as Deflate64
        reason = "it has a password" if "password" in str(error) else "Python lacks its method of compression"
        raise DataError(f"{source.name!r} cannot be unpacked, as {reason}. Unpack it first.") from error
    except (OSError, EOFError, UnicodeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        if getattr(error, "errno", None) not in (None, 22):  # the disk's fault; 22 is a seek to a false position
            raise
        raise source.damaged(error) from error


def _inflate(stream: Any, name: str, limit: int) -> SourceFile:
    scratch = _Scratch()
    path = scratch.path / "table"
    # These formats state no size, or one that may be false, so the bytes are counted too.
    limit = min(limit, shutil.disk_usage(scratch.path).free * 9 // 10)
    with path.open("wb") as file:
        while part := stream.read(1 << 20):
            _check_size(name, file.tell() + len(part), limit)
            file.write(part)
    return SourceFile(path, name, scratch)


def _check_size(name: str, size: int, limit: int) -> None:
    if size > limit:
        raise DataError(f"{name!r} would unpack to more than the limit of {limit:,} bytes. Unpack it first.")
