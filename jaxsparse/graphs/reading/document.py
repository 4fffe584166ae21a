"""A file that is being read, with what the user said about it."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator

from jaxsparse.graphs.reading import text
from jaxsparse.graphs.reading.couplings import Vocabulary
from jaxsparse.graphs.reading.rows import SAMPLE, Dialect, Row, find_dialect, tidy

Column = int | str


@dataclasses.dataclass
class Document:
    """The text, and the checked options of `read_graph`. None leaves a choice to the file."""

    data: bytes
    encoding: str
    suffixes: list[str]
    vocabulary: Vocabulary
    format: str | None
    fold_case: bool
    source: Column | None
    target: Column | None
    coupling: tuple[Column, ...] | None
    two_way: tuple[str, ...] | None
    where: dict[Column, tuple[str, ...]]
    matrix_rows: str | None
    header: bool | None
    skip: int
    delimiter: str | None
    decimal: str | None
    comments: tuple[str, ...]
    notes: list[str]
    remarks: dict[int, str] = dataclasses.field(default_factory=dict)
    """The comments that `rows` has passed so far, by line."""

    def lines(self) -> Iterator[str]:
        """Every line, skipped ones included."""
        return text.lines(self.data, self.encoding)

    @functools.cached_property
    def dialect(self) -> Dialect:
        is_coupling = self.vocabulary.is_coupling
        return find_dialect(self.lines(), self.delimiter, self.comments, self.skip, is_coupling)

    def rows(self) -> Iterator[Row]:
        """Every row from the start, with its cells as they stand."""
        return self.dialect.rows(self.lines(), self.remarks.__setitem__)

    @functools.cached_property
    def sample(self) -> list[Row]:
        """The first rows, with tidy cells."""
        rows = itertools.islice(self.rows(), SAMPLE)
        return [(line, cells) for line, raw in rows if (cells := tidy(raw))]

    @property
    def names_ends(self) -> bool:
        """Whether the user chose a source or a target column."""
        return self.source is not None or self.target is not None
