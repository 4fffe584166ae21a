"""Which rows of a table are links: those that `where` keeps."""

import collections
import itertools
import re
import shlex
from collections.abc import Iterator

from jaxsparse._base.advice import either, option
from jaxsparse.graphs.reading.document import Document
from jaxsparse.graphs.reading.header import column_index
from jaxsparse.graphs.reading.rows import SAMPLE, Row, clean
from jaxsparse.graphs.reading.table import LinkTable, text_columns

# A connectome may list each synapse twice. The p is for polyadic.
_SENDS = re.compile(r"sp?|sen[dt].*|out(put|going)?s?", re.IGNORECASE)
_RECEIVES = re.compile(r"rp?|receiv.*|recv|in(put|coming)?s?", re.IGNORECASE)


def selected(table: LinkTable, doc: Document) -> LinkTable:
    """The table with only the rows that the user wants."""
    if not doc.where:
        return table._replace(rows=_noting_received(table, doc))
    if table.is_matrix:
        raise ValueError(f"{option(where=...)} is for lists of links, and this is read as a matrix")
    rows = list(table.rows)
    kept = [True] * len(rows)
    for column, values in doc.where.items():
        width = len(table.names) or len(rows[0][1])
        index = column_index("where", column, table.names, width)
        assert index is not None
        present = [clean(cells[index]).casefold() for _, cells in rows]
        wanted = {clean(value).casefold() for value in values}
        if absent := sorted(wanted - {*present}):
            raise ValueError(
                f"no row has {absent[0]!r} in the column {column!r}, whose values include "
                f"{sorted({*present})[:12]}"
            )
        kept = [so_far and value in wanted for so_far, value in zip(kept, present, strict=True)]
    if isinstance(table.two_way, list):
        table = table._replace(two_way=list(itertools.compress(table.two_way, kept)))
    return table._replace(rows=itertools.compress(rows, kept))


def _noting_received(table: LinkTable, doc: Document) -> Iterator[Row]:
    """The rows, with a note at their end if some of them run from the receiver to the sender."""
    rest = iter(table.rows)
    first = list(itertools.islice(rest, SAMPLE))
    suspects = [
        index
        for index in text_columns(first, table.columns)
        if any(_SENDS.fullmatch(kind) or _RECEIVES.fullmatch(kind) for kind in _kinds(first, index))
    ]
    counts: dict[int, collections.Counter] = {index: collections.Counter() for index in suspects}
    for row in itertools.chain(first, rest):
        for index in suspects:
            counts[index][clean(row[1][index])] += 1
        yield row

    for index, kinds in counts.items():
        received = sorted(filter(_RECEIVES.fullmatch, kinds))
        if received and any(map(_SENDS.fullmatch, kinds)):
            column = table.names[index] if table.names else index
            others = sorted(kinds.keys() - received)
            flag = shlex.quote(f"{column}={','.join(others)}")
            remedy = either(f"where={ {column: others}!r}", f"--where {flag}")
            doc.notes.append(
                f"{sum(kinds[kind] for kind in received)} row(s) have {received} in the column "
                f"{column!r}, which may mean that the first node receives, yet were read as links "
                f"from it; to leave them out, pass "
                f"{remedy}"
            )


def _kinds(rows: list[Row], index: int) -> set[str]:
    return {clean(cells[index]) for _, cells in rows}
