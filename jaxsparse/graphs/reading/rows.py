"""From lines to rows of cells: comments, delimiters and quotes."""

import csv
import dataclasses
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator

Row = tuple[int, list[str]]
"""A line number, counted from 1, and that line's cells."""

SPACES = " "
"""As a delimiter, any run of spaces and tabs."""
SAMPLE = 200
"""The number of rows from which the layout is found."""

_DELIMITERS = ("\t", ";", ",", SPACES, "|")
_QUOTES = ('""', "''", "“”", "‘’", "„“", "«»")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))
_TRAILING_COMMENT = re.compile(r"\s#\s.*")
_NETWORKX_DATA = re.compile(r"\{(?:.*'weight': (?:np\.\w+\()?([^,)}]+).*)?\}$")
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?$', re.IGNORECASE)


def clean(cell: str) -> str:
    """A cell without its padding, leftover quotes and invisible marks, in one Unicode form."""
    if cell.isalnum() and cell.isascii():
        return cell
    cell = unicodedata.normalize("NFC", cell.translate(_INVISIBLE).replace("\xa0", " ")).strip()
    return cell[1:-1].strip() if len(cell) > 1 and cell[0] + cell[-1] in _QUOTES else cell


def tidy(cells: Iterable[str]) -> list[str]:
    """Clean cells, without the empty ones at the end."""
    cleaned = [clean(cell) for cell in cells]
    while cleaned and not cleaned[-1]:
        cleaned.pop()
    return cleaned


def quote(cells: list[str]) -> str:
    """A row as a message shows it."""
    text = repr(cells)
    return text if len(text) <= 90 else text[:86] + "...]"


@dataclasses.dataclass(frozen=True)
class Dialect:
    """How a file's lines divide into cells."""

    delimiter: str
    quote: str
    comments: tuple[str, ...]
    skip: int

    def split(self, line: str, more: Iterable[str] = ()) -> list[str]:
        """The cells of one line. An open quote draws further lines from `more`."""
        spaced = self.delimiter == SPACES
        if self.quote not in line:
            return line.split(None if spaced else self.delimiter)
        line = line.replace("\t", " ").strip() if spaced else line
        lines = itertools.chain([line + "\n"], more)
        options = {"delimiter": self.delimiter, "quotechar": self.quote}
        return next(csv.reader(lines, skipinitialspace=True, **options))  # type: ignore[arg-type]

    def rows(self, lines: Iterable[str], on_comment: Callable[[int, str], None]) -> Iterator[Row]:
        """Every row that is neither blank nor a comment."""
        numbered = itertools.islice(enumerate(lines, 1), self.skip, None)
        comments, quote, filler = self.comments, self.quote, self.delimiter + " \t\ufeff\x1a"
        separator = None if self.delimiter == SPACES else self.delimiter
        for number, line in numbered:
            content = line.strip().lstrip(filler)
            if not content:
                continue
            if content.startswith(comments):
                on_comment(number, content)
                continue
            if "#" in line and "#" in comments and quote not in line:
                line = _TRAILING_COMMENT.sub("", line)
            if content[-1] == "}":
                line = _NETWORKX_DATA.sub(lambda found: found[1] or "1", line.rstrip())
            line = line.rstrip("\n")
            if quote in line:
                yield number, self._quoted_row(number, line, numbered)
            else:
                yield number, line.split(separator)

    def _quoted_row(self, number: int, line: str, rest: Iterator[tuple[int, str]]) -> list[str]:
        """A cell may hold line breaks, but a stray quote must not swallow the rows below it."""

        def continuation() -> Iterator[str]:
            for _, following in rest:
                inside = following.partition(self.quote)[0]
                if self.delimiter == SPACES or inside.count(self.delimiter) >= delimiters:
                    break
                yield following
            raise csv.Error("a quote opens here and is not closed before the next row")

        delimiters = min(2, max(1, line.count(self.delimiter)))
        try:
            return self.split(line, continuation())
        except csv.Error as error:
            raise ValueError(f"line {number}: {error}: {line[:80]!r}") from None


def find_dialect(
    lines: Iterable[str],
    delimiter: str | None,
    comments: tuple[str, ...],
    skip: int,
    is_coupling: Callable[[str], bool],
) -> Dialect:
    """The dialect under which the first lines look most like links."""
    stripped = (line.strip() for line in itertools.islice(lines, skip, None))
    content = (line[:2000] for line in stripped if line and not line.startswith(comments))
    sample = list(itertools.islice(content, SAMPLE))
    declared = _DECLARED_DELIMITER.match(sample[0]) if sample else None
    if declared:
        delimiter, comments = delimiter or declared[1], (*comments, sample[0])
    if sample and sample[0][0] in ",;":  # The empty corner of a matrix or above row numbers.
        delimiter = delimiter or sample[0][0]
    opens = [sum(line.startswith(mark) for line in sample) for mark in "\"'"]
    mark = "'" if opens[1] > max(opens[0], len(sample) / 2) else '"'
    candidates = [delimiter] if delimiter else _DELIMITERS
    dialects = [Dialect(candidate, mark, comments, skip) for candidate in candidates]

    def likeness(dialect: Dialect, line: str) -> float:
        raw = dialect.split(line)
        cells = tidy(raw)
        if len(cells) < 2 or not all(cells[:2]):
            return 0.3 * (len(raw) > 1)
        mixed = any(re.search(r"[,;\t]|^\|$", cell) for cell in cells[:2])
        if mixed and dialect.delimiter == SPACES:
            return 0.25
        return (0.5 if mixed else 1) + (len(cells) > 2 and is_coupling(cells[2]))

    # A title says nothing about the delimiter, and in a short file it could outvote the links.
    body = sample[min(len(sample) // 2, 10) :]
    return max(dialects, key=lambda dialect: sum(likeness(dialect, line) for line in body))
