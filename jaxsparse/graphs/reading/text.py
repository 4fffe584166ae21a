"""From a file to its lines: compression, spreadsheets, the size limit and the encoding."""

import bz2
import codecs
import csv
import gzip
import io
import itertools
import lzma
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxsparse._base.advice import option
from jaxsparse._base.limits import TooLargeError

if TYPE_CHECKING:
    from openpyxl.cell import Cell

_CHUNK = 1 << 22
_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
# The mark of UTF-32 LE starts with that of UTF-16 LE, so the order matters.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# Bytes that Windows-1252 lacks, whole words of another alphabet, or a UTF-8 character.
_NOT_WESTERN = re.compile(
    rb"[\x81\x8d\x8f\x90\x9d]|[\xa1-\xff]{4}|[\xc2-\xc5\xce-\xd1][\x80-\xbf]|\xe2[\x80-\x88][\x80-\xbf]"
)
_TAR = (b"ustar\0", b"ustar ")
_XML_ENCODING = re.compile(rb"<\?xml[^>]*encoding=[\"']([\w-]+)")


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """The file's content, decompressed if its first bytes say so."""
    require_size(path, path.stat().st_size, max_bytes)
    with open(path, "rb") as file:
        # A pipe has no size to ask for.
        data = file.read() if path.is_file() else file.read(max_bytes + 1)
    require_size(path, len(data), max_bytes)
    for magic, unpack in _COMPRESSIONS.items():
        if re.match(magic, data):
            try:
                # Measure first, so that refusing a huge file takes no memory.
                with unpack(io.BytesIO(data)) as stream:
                    while stream.read(_CHUNK):
                        require_size(path, stream.tell(), max_bytes)
                with unpack(io.BytesIO(data)) as stream:
                    data = stream.read()
            except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
                raise ValueError(f"the compressed data are truncated or damaged: {error}") from None
            break
    return data


def is_packed(data: bytes) -> bool:
    """Whether the bytes are a zip or tar archive, or a spreadsheet of any age."""
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")) or data[257:263] in _TAR


def sheet_as_text(
    path: Path, data: bytes, sheet: int | str | None, max_bytes: int, notes: list[str]
) -> bytes:
    """One sheet of an .xlsx workbook as UTF-8, with a line per row and tabs between cells."""
    import openpyxl

    def opened(values: bool) -> "openpyxl.Workbook":
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)
        for page in book.worksheets:
            page.reset_dimensions()  # Some programs write wrong ones.
        return book

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as bundle:
            require_size(path, sum(entry.file_size for entry in bundle.infolist()), max_bytes)
        with warnings.catch_warnings(action="ignore"):  # About styles, which are of no use here.
            book = opened(values=False)
            filled = [page.title for page in book.worksheets if any(map(_is_link, page.values))]
            titles = {None: "".join(filled[:1])} | dict(enumerate(book.sheetnames))
            title = sheet if sheet in filled else titles.get(sheet)  # type: ignore[arg-type]
            written = stored = list(book[title].rows) if title in filled else []
            if any(cell.data_type == "f" for row in written for cell in row):
                stored = list(opened(values=True)[title].rows)
    except TooLargeError:
        raise
    except Exception as error:  # A garbled workbook can fail in the zip, XML or cell parsers.
        raise ValueError(
            f"this is not an intact .xlsx spreadsheet ({error}); unpack it if it is an archive, "
            "or save the sheet as .xlsx or CSV"
        ) from None
    if not stored:
        raise ValueError(f"{option(sheet=sheet)} finds no table; the sheets with one are {filled}")
    _require_results(itertools.chain(*written), itertools.chain(*stored))
    if sheet is None and len(filled) > 1:
        notes.append(
            f"the first of the sheets {filled} was read; pass {option(sheet=title)} or another"
        )
    rows = [[cell.value for cell in row] for row in stored]
    width, out = max(map(len, rows)), io.StringIO()
    padded = ([*row, *[None] * (width - len(row))] for row in rows)
    cells = ([" ".join(x.split()) if isinstance(x, str) else x for x in row] for row in padded)
    csv.writer(out, delimiter="\t").writerows(cells)
    return out.getvalue().encode()


def _require_results(written: Iterable["Cell"], stored: Iterable["Cell"]) -> None:
    """A script can write a formula without its result, which would pass for an empty cell."""
    for formula, result in zip(written, stored, strict=True):
        is_empty_text = result.data_type == "str"
        if formula.data_type == "f" and result.value is None and not is_empty_text:
            raise ValueError(
                f"the cell {formula.coordinate} holds a formula without a stored value; open the "
                "workbook in a spreadsheet program and save it, or write values and not formulas"
            )


def _is_link(row: tuple) -> bool:
    """Whether a row has the two cells that a link needs, as a page of remarks does not."""
    return len(row) - row.count(None) > 1


def require_size(path: Path, size: int, max_bytes: int) -> None:
    """Refuse to read `size` bytes from a file, if they are too many."""
    if size > max_bytes:
        raise TooLargeError(
            f"{path} holds more than the size limit of {max_bytes:,} bytes; "
            f"to read it, raise the limit with {option(max_bytes=...)}"
        )


class Encoding(NamedTuple):
    """An encoding that decodes a whole file, and what to say if a name depends on a guess."""

    name: str
    note: str | None = None
    error: str | None = None


def find_encoding(data: bytes, given: str | None) -> Encoding:
    """The encoding of `data`. A byte-order mark outranks the `given` one."""
    if given is None and (xml := _XML_ENCODING.match(data)) and b"utf" not in xml[1].lower():
        given = xml[1].decode()
    declared = next((name for mark, name in _MARKS.items() if data.startswith(mark)), given)
    encoding = declared or _unmarked_unicode(data)
    if not declared and encoding == "utf-8" and b"\0" in data:
        raise ValueError(
            f"line {_line_at(data, data.index(0))} holds a zero byte: this is binary data, not text"
        )
    try:
        data.decode(encoding)
    except LookupError:
        raise ValueError(f"encoding must name a text encoding, got {given!r}") from None
    except UnicodeDecodeError as error:
        line = _line_at(data, error.start)
        fault = (
            f"line {line}: the byte {error.object[error.start]:#04x} is not valid {encoding}, and "
            "the file's encoding is ambiguous or mixed; save it as UTF-8, or name its code page, "
            f"as in {option(encoding='cp1251')}"
        )
        if declared or encoding != "utf-8":
            raise ValueError(fault) from None
        if _NOT_WESTERN.search(data):
            return Encoding("latin-1", error=fault)
        shown = next(itertools.islice(lines(data, "cp1252"), line - 1, None), "").strip()[:60]
        return Encoding(
            "cp1252",
            f"the file is not UTF-8, so it was read as Windows-1252, in which line {line} is "
            f"{shown!r}; pass {option(encoding='cp1252')} if that is right, or another code page",
        )
    return Encoding(encoding)


def _unmarked_unicode(data: bytes) -> str:
    """UTF-16 shows itself by the zero byte in each digit, delimiter and line end."""
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) <= max(len(head) // 20, 4 * min(even, odd)):
        return "utf-8"
    return "utf-16-be" if even > odd else "utf-16-le"


def _line_at(data: bytes, position: int) -> int:
    return 1 + (data.count(b"\n", 0, position) or data.count(b"\r", 0, position))


def lines(data: bytes, encoding: str) -> io.TextIOWrapper:
    """The lines from the start, whichever way they end."""
    return io.TextIOWrapper(io.BytesIO(data), encoding, newline=None)
