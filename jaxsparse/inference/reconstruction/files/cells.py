"""The cells of a recording that is text or a spreadsheet."""

import dataclasses
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from jaxsparse._base import checks
from jaxsparse.graphs.reading import couplings, rows, text
from jaxsparse.graphs.reading.rows import Row
from jaxsparse.inference.reconstruction.files.options import Options

_SPIN_WORDS = {"true": 1.0, "false": 0.0} | dict.fromkeys(
    ("", "nan", "na", "n/a", "null", "none", "<na>"), np.nan
)
TIME = re.compile(r"(spike ?)?(t|time|time ?stamp|second|frame|sample)s?( .*)?")
UNIT = re.compile(
    r"(spike ?)?((unit|neuron|channel|electrode|cluster|cell|node|gene)s?( ?\w+)?|ids?|senders?)"
)
TRIAL = re.compile(r"trials?( ?(id|index|number|no))?")
_SHEET_ERROR = re.compile(r"#(N/A|(DIV/0|VALUE|REF|NUM|NULL)!|NAME\?)")


class Cells:
    """A text file's or a spreadsheet's rows of cells."""

    def __init__(self, path: Path, data: bytes, options: Options) -> None:
        if options.sheet is not None or text.is_packed(data):
            notes: list[str] = []
            data = text.sheet_as_text(path, data, options.sheet, options.max_bytes, notes)
            options = dataclasses.replace(options, encoding="utf-8", delimiter="\t")
            for note in notes:
                checks.warn(note)
        self._data, self._decimal = data, options.decimal
        self._encoding = text.find_encoding(data, options.encoding)
        self._dialect = rows.find_dialect(
            self._lines(), options.delimiter, ("#", "%"), options.skip, couplings.is_number
        )
        self.head = [
            (line, rows.tidy(cells)) for line, cells in itertools.islice(self.rows(), rows.SAMPLE)
        ]
        if not self.head:
            raise ValueError("the file has no rows")

    def _lines(self) -> Iterable[str]:
        # A row that starts with a spreadsheet's error has a missing value, and is no comment.
        lines = text.lines(self._data, self._encoding.name)
        return (_SHEET_ERROR.sub("N/A", line) if "#" in line else line for line in lines)

    def rows(self, after: int = 0) -> Iterator[Row]:
        """The rows below line `after`, without blank ones and comments."""
        found = self._dialect.rows(self._lines(), lambda line, comment: None)
        return (row for row in found if row[0] > after)

    def rows_without_values(self) -> list[int]:
        """The lines of delimiters alone, which `rows` passes over."""
        mark = self._dialect.delimiter
        return [
            number
            for number, line in enumerate(self._lines(), 1)
            if mark != rows.SPACES and mark in line and not line.strip(mark + ' \t\n"')
            if number > self._dialect.skip
        ]

    def check_names(self, names: Iterable[str]) -> None:
        """Say so if the names depend on a guess at the encoding."""
        if not all(str(name).isascii() for name in names):
            if self._encoding.error:
                raise ValueError(self._encoding.error)
            if self._encoding.note:
                checks.warn(self._encoding.note)

    def numbers(self, cells: list[tuple[int, str]], what: str) -> np.ndarray:
        """The values of cells, each given with its line."""
        column = couplings.NumberColumn(what, self._decimal, self._dialect.delimiter)
        for line, cell in cells:
            column.add(cell, line)
        return column.finish()


def spin_value(cell: str) -> float | None:
    """A cell's value if it can stand in a raster, and otherwise None."""
    word = rows.clean(cell).lower()
    if re.fullmatch(r"[+\-−]?[01]([.,]0*)?(e[+-]?0+)?", word):
        return float(word.replace(",", ".").replace("−", "-"))
    return _SPIN_WORDS.get(word)


def all_spins(cells: Iterable[str]) -> bool:
    """Whether every cell can stand in a raster."""
    return all(spin_value(cell) is not None for cell in cells)


def plain_name(name: str) -> str:
    """A column's name as words in lower case."""
    return " ".join(re.findall(r"[^\W_]+", name.lower()))


def rectangular(body: list[Row]) -> list[Row]:
    """The rows, if all have as many cells as the first."""
    for line, cells in body:
        if len(cells) != len(body[0][1]):
            raise ValueError(
                f"line {line} has {len(cells)} cells, but line {body[0][0]} has {len(body[0][1])}"
            )
    return body
