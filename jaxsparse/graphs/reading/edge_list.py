"""Plain edge lists: guess where the links start, and check the guess once all nodes are known."""

import re
import statistics
from collections.abc import Iterator

import numpy as np

from jaxsparse._base.advice import option
from jaxsparse.graphs.conversion import Links
from jaxsparse.graphs.reading.couplings import is_number
from jaxsparse.graphs.reading.document import Document
from jaxsparse.graphs.reading.header import choose_columns, is_header, is_numbered_header
from jaxsparse.graphs.reading.rows import SPACES, Row, quote, tidy
from jaxsparse.graphs.reading.table import LinkTable

_LONGEST_TITLE = 50


def read(doc: Document) -> LinkTable:
    """The table of a file that has one link per row, perhaps below titles and a header."""
    guess = _GuessedLayout(doc)
    return LinkTable(guess.rows(), guess.names, guess.columns, audit=guess.audit)


class _GuessedLayout:
    def __init__(self, doc: Document) -> None:
        self.doc, self.spaced = doc, doc.dialect.delimiter == SPACES
        if not doc.sample:
            raise ValueError("there are no links: the file is empty, or holds only comments")
        self.body = [cells for _, cells in doc.sample[len(doc.sample) // 2 :]]
        self.width = width = max(statistics.multimode(map(len, self.body)))
        if width < 2:
            line, cells = next(row for row in doc.sample if len(row[1]) < 2)
            raise ValueError(
                f"line {line}: a link needs a source and a target, but there is one column, "
                f"{quote(cells)}; if another character divides them, pass {option(delimiter=...)}"
            )
        self.seen = {cell for _, cells in doc.sample if len(cells) == width for cell in cells[:2]}
        rows = [(line, self._respaced(cells)) for line, cells in doc.sample]
        top = [cells for _, cells in rows[:_LONGEST_TITLE]]
        header = self._header(top)
        self.certain = bool(header)
        start = top.index(header) + 1 if header else self._first_link(top)
        self.titles, rows = rows[: start - 1 if header else start], rows[start:]
        if not rows:
            raise ValueError(f"there are no links below the header {quote(header)}")
        self.first_line, table = rows[0][0], [cells for _, cells in rows]
        above = top[start - 1] if start and len(top[start - 1]) == width else []
        self.names = header or above or self._commented_header()
        numbered = all((len(row), row[0]) == (width, str(n)) for n, row in enumerate(table, 1))
        if len(self.names) == width - 1 and numbered:
            self.names = ["", *self.names]  # R writes row numbers, and no name above them.
        self.width = len(self.names) or width
        table = [(cells + [""] * self.width)[: self.width] for cells in table]
        self.columns = choose_columns(doc, self.names, table)
        split = all(re.fullmatch(r"-?\d+,\d+", ",".join(cells[2:])) for cells in table)
        if split and doc.dialect.delimiter == "," and not self.names and doc.coupling is None:
            doc.notes.append(
                f"the first coupling was read as {table[0][2]}; pass {option(coupling=2)} if that "
                f"is right. If {','.join(table[0][2:])} is one number, it needs quotes"
            )

    def _respaced(self, cells: list[str]) -> list[str]:
        """A short row that was typed with other spacing, divided as the others are."""
        parts = " ".join(cells).split()
        if not len(tidy(cells)) < len(parts) == self.width:
            return cells
        linked = self.seen & {*parts[:2]} or all(map(is_number, parts))
        typed = self.doc.dialect.delimiter == "\t" or len(cells) == 1
        return parts if typed and (linked or is_header(parts, self.doc)) else cells

    def _header(self, top: list[list[str]]) -> list[str]:
        """The row that is surely the header, if there is one."""
        found = [cells for cells in top if is_header(cells, self.doc)]
        if not found and is_numbered_header(top[0], top[1:]):
            found = top[:1]
        # A title such as "Links from genes to genes" has a header's words, but not its length.
        found = [cells for cells in found if not self.spaced or self.width - len(cells) in (0, 1)]
        if self.doc.header and not found:
            return next((cells for cells in top if len(cells) >= self.width), top[0])
        found = [] if self.doc.header is False else found
        return min(found, key=lambda cells: abs(len(cells) - self.width), default=[])

    def _first_link(self, top: list[list[str]]) -> int:
        """The index of the first row that has numbers and couplings where the later rows do."""
        margin = min(next(i for i, cell in enumerate(cells) if cell) for cells in self.body)

        def holds(cells: list[str]) -> set[int]:
            tests = is_number, is_number, self.doc.vocabulary.is_coupling
            return {i for i, cell in enumerate(cells[margin : margin + 3]) if tests[i](cell)}

        usual = set.intersection(*map(holds, self.body))
        for index, cells in enumerate(top if self.doc.header is None else []):
            fits = len(cells) == self.width if self.spaced else len(cells) >= margin + 2
            if fits and (usual <= holds(cells) or (2 in usual & holds(cells) and not self.spaced)):
                return index
        return 0

    def _commented_header(self) -> list[str]:
        """The header in a comment such as "# target source weight", as `numpy.savetxt` writes."""
        above = [text for line, text in self.doc.remarks.items() if line < self.first_line]
        for comment in reversed(above if self.doc.header is None else []):
            text = re.sub(r"(?i)^[#%/\s]+(columns?:|fields:)?", "", comment[:2000]).strip()
            prose = re.search(r"(?i)\bfrom \w+ to \w", text)
            for cells in map(tidy, (self.doc.dialect.split(text), re.split(r"[\s,;]+", text))):
                if len(cells) == self.width and is_header(cells, self.doc) and not prose:
                    return cells
        return []

    def rows(self) -> Iterator[Row]:
        """Every row from the first link on, padded to one width unless it may have shifted."""
        doc, width, first_line = self.doc, self.width, self.first_line
        for line, cells in doc.rows():
            if line < first_line:
                continue
            if len(cells) != width:
                cells = self._respaced(cells)
                if extra := tidy(cells[width:]):
                    harmless = bool(self.columns.factors) and not is_number(extra[0])
                else:
                    harmless = len(cells) >= width or not self.spaced or not tidy(cells)
                if not harmless and None in (doc.source, doc.target, doc.coupling):
                    source, target, factors, flags = self.columns
                    named = option(source=source, target=target, coupling=factors + flags or False)
                    raise ValueError(
                        f"line {line}: the row {quote(cells)} has {len(cells)} columns where "
                        f"{width} are expected. A name or a number that holds the delimiter needs "
                        f"quotes. If the first columns are in their usual places, pass {named}"
                    )
                cells = cells + [""] * (width - len(cells))
            yield line, cells

    def audit(self, links: Links) -> None:
        """Check that no link passed for a title, a header or a comment, or the reverse."""
        doc, (source, target, factors, _) = self.doc, self.columns
        nodes = set(map(str, links.labels))

        def is_node(cell: str) -> bool:
            return (cell.casefold() if doc.fold_case else cell) in nodes

        def is_weighted(cells: list[str]) -> bool:
            return all(i < len(cells) and doc.vocabulary.is_coupling(cells[i]) for i in factors)

        doubtful = []
        for line, cells in self.titles:
            fits = max(source, target) < len(cells) <= self.width
            # Above a sure header, one node's name in a title may be chance.
            suspect = all if self.certain else any
            if fits and suspect(is_node(cells[end]) for end in (source, target)):
                flaw = "it is unlike the links" if is_weighted(cells) else "its coupling is unknown"
                raise ValueError(
                    f"line {line}: the row {quote(cells)} is ambiguous: it names a node, but "
                    f"{flaw}. Pass {option(skip=line)} if it is a title. If it is a link, pass "
                    f"{option(header=False)}, and the value of a new word with {option(words=...)}"
                )
            if not self.certain or (fits and is_weighted(cells)):
                doubtful.append((line, cells))
        if doubtful:
            line, cells = doubtful[0]
            settled = option(header=True) if cells == self.names else option(skip=doubtful[-1][0])
            doc.notes.append(
                f"{len(doubtful)} line(s) were taken as a title or header and not as links, the "
                f"first being line {line}, {quote(cells)}; pass {settled} if that is right"
            )
        either = f"pass {option(header=True)} or {option(header=False)}"
        if (
            doc.header is None
            and self.certain
            and (all if factors else any)(map(is_node, self.names))
        ):
            raise ValueError(f"the header {quote(self.names)} names nodes, so is it one? {either}")
        if doc.header is None and not self.names and not factors and _starts_apart(links):
            doc.notes.append(
                f"line {self.first_line} was read as a link, but may be a header, a title or the "
                f"counts of nodes and links; to say whether to leave it out, {either}"
            )
        # A name such as a hashtag makes its row look like a comment.
        hidden = [
            (line, text)
            for line, text in doc.remarks.items()
            if len(cells := tidy(doc.dialect.split(text[:2000]))) == self.width
            and text.lstrip("#%/")[:1].strip()
            and is_weighted(cells)
            and (factors or not self.names or line > self.first_line)
        ]
        for line, text in hidden[:1]:
            doc.notes.append(
                f"{len(hidden)} comment line(s) look like links, the first being line {line}, "
                f"{text[:60]!r}; if names start with {text[0]!r}, pass {option(comments=())}"
            )


def _starts_apart(links: Links) -> bool:
    """Whether the first link's names appear nowhere else, or count the nodes and the links."""
    ends, labels = [links.sources[0], links.targets[0]], links.labels
    rest = np.append(links.sources[1:], links.targets[1:])
    if isinstance(labels[0], int):
        return rest.size > 6 and ends[0] >= rest.max() and labels[ends[1]] == rest.size // 2
    return rest.size >= 4 and not np.isin(rest, ends).any()
