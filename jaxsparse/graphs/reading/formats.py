"""The named formats: how each is recognised, and the readers of those that are made of rows."""

import dataclasses
import itertools
import re
from collections.abc import Callable, Iterable, Iterator

from jaxsparse._base.advice import option
from jaxsparse.graphs.reading import edge_list, markup, matrices
from jaxsparse.graphs.reading.couplings import is_number
from jaxsparse.graphs.reading.document import Document
from jaxsparse.graphs.reading.header import is_header, is_numbered_header
from jaxsparse.graphs.reading.rows import SAMPLE, SPACES, Row, clean, quote, tidy
from jaxsparse.graphs.reading.table import LinkTable, counted_rows, named_table, numbered_nodes

_COMMENTS = r"(?:\s*[#%].*\n)*\s*"
_KONECT = (
    r"\s*%\s*(sym|asym|bip)[ \t]+\w*(?:weighted|signed|positive|dynamic).*\n"
    r"(?:\s*%\s*(\d+)[ \t,]+(\d+)[ \t,]+(\d+))?"
)
_SIGNATURES = {
    "mtx": r"\s*%+\s*MatrixMarket",
    "konect": _KONECT,
    "graphml": r"\s*(?=<)(?s:.*?)<graphml\b",
    "gexf": r"\s*(?=<)(?s:.*?)<gexf\b",
    "gml": rf'{_COMMENTS}(?:\w+\s+(?:"[^"]*"|[\w.]+)\s{_COMMENTS}){{0,5}}graph\s*\[',
    "pajek": rf"{_COMMENTS}\*(network|vertices|partition|vector|permutation|cluster|hierarchy)\b",
}
_FOREIGN = {
    r"\s*(<\?xml.*\s*)?(<!doctype html|<html)": "a web page; download the raw file",
    r"\s*(<\?xml|(strict )?(di)?graph\s+\w*\s*\{|[\[{]\s*[\"{\[])": (
        "XML, DOT or JSON of a kind that is not read here; export it as GraphML or GML"
    ),
}
_RULE = re.compile(r"\s*(?P<target>\w+)\s*(,|\*?\s*=|:)(?P<formula>[\w\s()&|!~]+)")
_OPERATOR = re.compile(r"[&|!~]|\b(and|or|not)\s", re.IGNORECASE)
# The relations of Cytoscape's manual, which have no sign, and arrows.
_UNSIGNED = "pp pd pr rc cr gl pm mp interactswith -> --> → => <- <-> --"
_RELATIONS = dict.fromkeys(_UNSIGNED.split(), 1.0) | dict.fromkeys(["-|", "--|", "⊣"], -1.0)
# 3 and 4 act on the target's degradation, and 5 and 6 by signalling.
_TOPO = {"1": "+", "2": "-", "3": "+", "4": "-", "5": "+", "6": "-"}


def recognise(doc: Document) -> str:
    """The format that the first lines declare, or else the one that name and rows suggest."""
    head = "".join(line[:2000] for line in itertools.islice(doc.lines(), 200))
    for name, signature in _SIGNATURES.items():
        if re.match(signature, head, re.IGNORECASE):
            return name
    for signature, description in _FOREIGN.items():
        if re.match(signature, head, re.IGNORECASE):
            raise ValueError(f"this is {description}")
    if ".bnet" in doc.suffixes or _holds_boolean_rules(head):
        raise ValueError(
            "this holds Boolean rules, each a target and a formula, and couplings cannot stand for "
            "those; list the links as source, target and sign. If each row is a link already, "
            f"pass {option(format='edges')}"
        )
    guesses = {"topo": _is_topo, "sif": _is_sif}
    if ".sif" not in doc.suffixes and not doc.names_ends:
        guesses = {"matrix": matrices.is_matrix, **guesses, "gset": _is_gset}
    suffixes = ["topo", "gml", "graphml", "gexf"]
    if not (doc.skip or doc.names_ends):  # Either one asks for the rows as an edge list.
        suffixes.append("mtx")
    named = (name for name in suffixes if f".{name}" in doc.suffixes)
    guessed = (name for name, fits in guesses.items() if doc.sample and fits(doc))
    return next(itertools.chain(named, guessed), "edges")


def _holds_boolean_rules(head: str) -> bool:
    """Whether BoolNet's header is there, or each line sets a node and some formula joins them."""
    lines = [line for line in head.splitlines() if line.strip() and line.lstrip()[0] != "#"]
    if lines and re.match(r"\W*targets\W+(factors|functions)\b", lines[0], re.IGNORECASE):
        return True
    rules = [rule for line in lines if (rule := _RULE.fullmatch(line))]
    targets = {rule["target"] for rule in rules}
    # A name such as AT&T has an operator too, but its parts are no nodes.
    formulas = (rule["formula"] for rule in rules if _OPERATOR.search(rule["formula"]))
    joins_nodes = any(targets & {*re.findall(r"\w+", formula)} for formula in formulas)
    return joins_nodes and len(targets) > 0.9 * len(lines)


def _is_topo(doc: Document) -> bool:
    """Whether RACIPE's header stands above its types."""
    table = [[cell.casefold() for cell in cells] for _, cells in doc.sample]
    rows = [*itertools.dropwhile(["source", "target", "type"].__ne__, table)][1:]
    return doc.coupling is None and bool(rows) and all(cells[-1] in _TOPO for cells in rows)


def _is_sif(doc: Document) -> bool:
    """Whether the second column relates the first to the third."""
    table = [cells for _, cells in doc.sample]
    first, middle, last = ({cells[i] for cells in table if len(cells) > 2} for i in range(3))
    named = {cell for cell in last if not doc.vocabulary.is_coupling(cell)}
    headed = doc.header or is_header(table[0], doc) or is_numbered_header(table[0], table[1:])
    if ".sif" in doc.suffixes:
        columns = headed or doc.names_ends or (middle & first - {"1"} and not named)
        return not columns or len(set(map(len, table))) > 1
    if headed or doc.names_ends or not any(middle) or middle & (first | last):
        return False
    words, known = middle - {"1", "-1"}, doc.vocabulary.with_defaults(_RELATIONS).get
    if any(map(is_number, first)):
        return all(map(known, middle))
    return bool(named & first or (named and all(map(known, words))))


def _is_gset(doc: Document) -> bool:
    """Whether two counts stand above rows of three numbers."""
    top = (" ".join(tidy(cells)) for _, cells in itertools.islice(_gset_rows(doc), SAMPLE))
    counts, *rows = (text.split() for text in top)
    shaped = len(counts) == 2 and all(len(row) == 3 and is_number(row[2]) for row in rows)
    numbered = all(cell.isdecimal() for cells in (counts, *rows) for cell in cells[:2])
    if doc.header is False or not (rows and shaped and numbered):
        return False
    # Whoever skips the counts wants an edge list, unless each edge is plainly listed once.
    ordered = len({int(cells[0]) < int(cells[1]) for cells in rows}) == 1
    return not doc.skip or (ordered and int(counts[1]) == sum(1 for _ in doc.rows()))


def read_topo(doc: Document) -> LinkTable:
    """RACIPE: an edge list whose third column is 1 for activation and 2 for inhibition."""
    table = edge_list.read(doc)
    names = [name.casefold() for name in table.names]
    kind = names.index("type") if "type" in names else max(table.columns[:2]) + 1
    if doc.coupling is None and (table.columns.factors or kind < len(names)):
        table = table._replace(columns=table.columns._replace(factors=(kind,)))
    guess = (
        f"the types were read as RACIPE's, where 2 is inhibition; pass {option(format='topo')} "
        f"if that is right, or {option(format='edges')} if they are couplings"
    )

    def signed(line: int, cells: list[str]) -> Row:
        code = clean(cells[kind])
        if is_number(code) and code != "-1" and doc.vocabulary.get(code) is None:
            if code.removesuffix(".0") not in _TOPO:
                raise ValueError(
                    f"line {line}: RACIPE has no type {code}; give its value with "
                    f"{option(words={code: 1})}"
                )
            if code != "1" and not (doc.format or ".topo" in doc.suffixes or guess in doc.notes):
                doc.notes.append(guess)
            cells[kind] = _TOPO[code[0]]
        return line, cells

    used = kind in table.columns.factors
    return table._replace(rows=itertools.starmap(signed, table.rows)) if used else table


def read_sif(doc: Document) -> LinkTable:
    """Cytoscape: a node alone, or a source, a relation and its targets. Repeats count once."""
    if doc.delimiter is None:
        tabs = any("\t" in line.strip() for line in doc.lines())
        if tabs or sum(len(cells) > 2 for _, cells in doc.sample) <= len(doc.sample) / 2:
            doc.dialect = dataclasses.replace(doc.dialect, delimiter="\t" if tabs else SPACES)
    doc.vocabulary = doc.vocabulary.with_defaults(_RELATIONS)
    rows = [(line, [*filter(None, tidy(cells))]) for line, cells in doc.rows()]
    if rows and (is_header(rows[0][1][:3], doc) if doc.header is None else doc.header):
        rows = rows[1:]
    if doc.format is None and len({len(cells) for _, cells in rows}) == 1 and len(rows[0][1]) > 3:
        line, cells = rows[0]
        if ".sif" not in doc.suffixes or is_number(cells[-1]) > is_number(cells[2]):
            raise ValueError(
                f"line {line}: the row {quote(cells)} is ambiguous: pass {option(format='sif')} if "
                f"it lists several targets, or {option(source=0, target=2, coupling=1)} for one"
            )
    relations = {cells[1] for _, cells in rows if len(cells) > 2}
    lines: dict[tuple[str, ...], int] = {}
    nodes = []
    for line, cells in rows:
        parts = " ".join(cells).split()
        if len(cells) < 3 <= len(parts) and (
            parts[1] in relations or doc.vocabulary.is_coupling(parts[1])
        ):
            cells = parts  # Typed with spaces in a file of tabs.
        if len(cells) == 2:
            raise ValueError(
                f"line {line}: the row {quote(cells)} lacks a relation or a target; for a file of "
                f"sources and targets alone, pass {option(format='edges')}"
            )
        nodes += cells[:1]
        for target in cells[2:]:
            link = (target, "->", cells[0]) if cells[1] == "<-" else (*cells[:2], target)
            lines.setdefault(link, line)
    return named_table(
        doc,
        ["source", "interaction", "target"],
        [(line, list(link)) for link, line in lines.items()],
        nodes=nodes,
        two_way=[relation in ("--", "<->") for _, relation, _ in lines],
    )


def read_konect(doc: Document) -> LinkTable:
    """KONECT: "% sym", "% asym" or "% bip", and perhaps "%" with the links and the two sizes."""
    declared = re.match(_KONECT, "".join(itertools.islice(doc.lines(), 10)), re.IGNORECASE)
    if not declared:
        raise ValueError("a KONECT file must start with a line such as '% sym unweighted'")
    kind, (count, *sizes) = declared[1].lower(), (int(n or 0) for n in declared.groups()[1:])
    # The two sides of a bipartite graph are both numbered from 1.
    prefixes = ("L", "R") if kind == "bip" else ("", "")
    nodes = {p + n for p, size in zip(prefixes, sizes, strict=True) for n in numbered_nodes(size)}

    def rows() -> Iterator[Row]:
        found, seen = 0, set()
        for line, raw in doc.rows():
            cells = re.findall(
                r"[^\s,;]+" if doc.dialect.delimiter == "," else r"\S+", " ".join(raw)
            )
            if len(cells) < 2:
                raise ValueError(f"line {line}: the row {quote(raw)} lacks a source or target")
            ends = [prefix + cell for prefix, cell in zip(prefixes, cells, strict=False)]
            found += 1
            seen.update(ends)
            yield line, [*ends, *cells[2:], "1", "1"][:4]
        if count and count != found:
            doc.notes.append(f"line 2 announces {count} links, but there are {found}")
        if not seen <= nodes:  # The nodes are not numbered as declared, so none can be added.
            nodes.clear()

    names = ["source", "target", "weight", "time"]
    return named_table(doc, names, rows(), nodes=nodes, two_way=kind != "asym")


def _gset_rows(doc: Document) -> Iterable[Row]:
    """The rows from the counts on, even if the user skipped that line."""
    return dataclasses.replace(doc.dialect, skip=max(doc.skip - 1, 0)).rows(
        doc.lines(), lambda *_: None
    )


def read_gset(doc: Document) -> LinkTable:
    """Gset: the numbers of nodes and of edges, and then each two-way edge once, with its weight."""
    rows = iter(_gset_rows(doc))
    line, cells = next(rows, (1, []))
    counts = " ".join(cells).split()
    if len(counts) != 2 or not all(count.isdecimal() for count in counts):
        raise ValueError(f"line {line}: Gset starts with two counts, got {quote(cells)}")
    size, count = map(int, counts)
    if doc.format is None:
        doc.notes.append(
            f"this was read as a Gset file of {size} nodes, whose rows are two-way links; pass "
            f"{option(format='gset')} if that is right, or {option(format='edges', skip=line)} if "
            "each row is one-way"
        )
    links = counted_rows(rows, 3, size, count, line, two_way=True)
    names = ["source", "target", "weight"]
    return named_table(doc, names, links, nodes=numbered_nodes(size), two_way=True)


READERS: dict[str, Callable[[Document], LinkTable]] = {
    "edges": edge_list.read,
    "sif": read_sif,
    "topo": read_topo,
    "konect": read_konect,
    "gset": read_gset,
    "mtx": matrices.read_matrix_market,
    "matrix": matrices.read_dense,
    "gml": markup.read_gml,
    "graphml": markup.read_graphml,
    "gexf": markup.read_gexf,
    "pajek": markup.read_pajek,
}
