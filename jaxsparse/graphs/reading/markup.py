"""GML, GraphML, GEXF and Pajek: formats that declare their nodes, and then the edges.

networkx reads these too, but refuses or alters much that is common in published files: repeated
edges, nodes without labels, edges of both kinds in one graph, and Pajek's lists.
"""

import html
import re
from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.etree import ElementTree

from jaxsparse.graphs.reading.couplings import is_number
from jaxsparse.graphs.reading.document import Document
from jaxsparse.graphs.reading.rows import SPACES, clean
from jaxsparse.graphs.reading.table import LinkTable, named_table, numbered_nodes

_GML_TOKEN = re.compile(r'\n|#.*|"[^"]*"|[\[\]]|[^\s\[\]]+')


class _Edge(NamedTuple):
    line: int
    source: str | None
    target: str | None
    two_way: bool
    attributes: dict[str, str]


def _table(doc: Document, nodes: list[tuple[Any, dict[str, str]]], edges: list[_Edge]) -> LinkTable:
    """A column for each attribute of the edges, and the nodes named by their labels or ids."""
    label = {node: node for node, _ in nodes}
    if None in label or len(label) < len(nodes):
        raise ValueError("every node needs an id of its own, but one is missing or repeated")
    keys = [key for key in ("label", "name") if any(given.get(key) for _, given in nodes)]
    for key in keys:
        names = {node: " ".join(clean(given.get(key, "")).split()) or node for node, given in nodes}
        if len(set(names.values())) == len(nodes):
            label = names
            break
    else:
        doc.notes += [
            f"some nodes share a {key}, so all are named by their ids" for key in keys[:1]
        ]
    columns = list({name: None for edge in edges for name in edge.attributes})
    # Writers leave out a weight of 1. Any other attribute that is missing stays so.
    blank = {name: "1" if name.casefold() in ("weight", "value") else "" for name in columns}
    for name in filter(blank.get, columns):
        if missing := sum(name not in edge.attributes for edge in edges):
            doc.notes.append(f"{missing} edge(s) have no {name!r}, which was taken as 1")
    doc.delimiter = SPACES  # Nothing is delimited here, so no delimiter hints at a decimal mark.
    rows = []
    for line, source, target, _, attributes in edges:
        for end in {source, target} - label.keys():
            raise ValueError(f"line {line}: an edge ends at {end!r}, which is not a declared node")
        rows.append((line, [label[source], label[target], *(blank | attributes).values()]))
    two_way = [edge.two_way for edge in edges]
    return named_table(
        doc, ["source", "target", *columns], rows, nodes=label.values(), two_way=two_way
    )


def read_gml(doc: Document) -> LinkTable:
    """A graph is a list of keys and values, and is undirected unless it says "directed 1"."""
    graphs = [value for _, key, value in _gml_list(doc) if key == "graph"]
    if len(graphs) != 1 or isinstance(graphs[0], str):
        raise ValueError(f"a GML file must hold one graph [ ... ], but there are {len(graphs)}")
    two_way = not any(key == "directed" and value != "0" for _, key, value in graphs[0])
    nodes, edges = [], []
    for line, key, value in graphs[0]:
        given = {} if isinstance(value, str) else dict(_gml_attributes(value))
        if key == "node":
            nodes.append((given.get("id"), given))
        elif key == "edge":
            ends = given.pop("source", None), given.pop("target", None)
            one_way = given.pop("directed", "0" if two_way else "1") != "0"
            edges.append(_Edge(line, *ends, not one_way, given))
    return _table(doc, nodes, edges)


def _gml_list(doc: Document) -> list[tuple[int, str, Any]]:
    """The line, key and value of each entry. A value is a string, or a list like this one."""
    stack: list[list] = [[]]
    line, key = 1, None
    for match in _GML_TOKEN.finditer("".join(doc.lines())):
        token = match[0]
        line += token.count("\n")
        if token[0] in "\n#":
            continue
        if key is None and token == "]" and len(stack) > 1:
            stack.pop()
        elif key is None and token[0] not in '[]"':
            key = token
        elif key is None or token == "]":
            raise ValueError(f"line {line}: {token[:60]!r} is out of place in a GML file")
        else:
            value = [] if token == "[" else html.unescape(token.strip('"'))
            stack[-1].append((line, key, value))
            stack += [value] if isinstance(value, list) else []
            key = None
    if len(stack) > 1:
        raise ValueError(f"line {line}: the file ends inside a list: it is truncated")
    return stack[0]


def _gml_attributes(entries: list) -> Iterator[tuple[str, str]]:
    for _, key, value in entries:
        if isinstance(value, str):
            yield key, value
        else:  # Editors draw an inhibition as another kind of arrow.
            yield from (("arrow", arrow) for _, name, arrow in value if name == "targetArrow")


def _xml_elements(doc: Document) -> dict[ElementTree.Element, int]:
    """Every element with its line, the root first."""
    parser: Any = ElementTree.XMLPullParser(["start"])
    lines: dict[ElementTree.Element, int] = {}
    try:
        for line, text in enumerate(doc.lines(), 1):
            parser.feed(text if lines else text.lstrip())
            lines.update((element, line) for _, element in parser.read_events())
        parser.close()
    except ElementTree.ParseError as error:
        raise ValueError(f"the XML is truncated or damaged: {error}") from None
    return lines


def read_gexf(doc: Document) -> LinkTable:
    """Gephi's format. Edges are two-way unless they, or their graph, say "directed"."""
    lines = _xml_elements(doc)
    graphs = next(iter(lines)).findall("{*}graph")
    if len(graphs) != 1:
        raise ValueError(f"a GEXF file must hold one graph, but there are {len(graphs)}")
    (graph,) = graphs
    if graph.get("mode") == "dynamic":
        doc.notes.append("the network changes in time; every edge was read, with its last values")
    declared = graph.findall("{*}attributes[@class='edge']/{*}attribute")
    titles = {each.get("id"): each.get("title", each.get("id", "")) for each in declared}
    defaults = {
        titles[each.get("id")]: default
        for each in declared
        if (default := each.findtext("{*}default"))
    }

    edges = []
    for edge in graph.findall(".//{*}edge"):
        given = {name: edge.attrib[name] for name in ("weight", "label", "kind") if edge.get(name)}
        for value in edge.findall("{*}attvalues/{*}attvalue"):
            given[titles.get(value.get("for"), value.get("for", ""))] = value.get("value", "")
        two_way = edge.get("type", graph.get("defaultedgetype")) != "directed"
        ends = edge.get("source"), edge.get("target")
        edges.append(_Edge(lines[edge], *ends, two_way, defaults | given))
    return _table(
        doc, [(node.get("id"), node.attrib) for node in graph.findall(".//{*}node")], edges
    )


def read_graphml(doc: Document) -> LinkTable:
    """Attributes are declared by keys, with defaults. An edge may overrule its graph's kind."""
    lines = _xml_elements(doc)
    root = next(iter(lines))
    if len(root.findall("{*}graph")) != 1 or root.find(".//{*}hyperedge") is not None:
        raise ValueError("a GraphML file must hold one graph, without hyperedges")
    keys = root.findall("{*}key")
    names = {key.get("id"): key.get("attr.name", key.get("id", "")) for key in keys}
    defaults = {
        kind: {
            names[key.get("id")]: default.strip()
            for key in keys
            if key.get("for", "all") in (kind, "all") and (default := key.findtext("{*}default"))
        }
        for kind in ("node", "edge")
    }

    def attributes(element: ElementTree.Element, kind: str) -> dict[str, str]:
        found = {
            names.get(x.get("key"), x.get("key", "")): x.text for x in element.findall("{*}data")
        }
        # yEd keeps names and kinds of arrow among its graphics.
        found.setdefault("label", element.findtext("{*}data//{*}NodeLabel"))
        for arrows in element.findall("{*}data//{*}Arrows"):
            found["arrow"] = arrows.get("target")
        return defaults[kind] | {k: v.strip() for k, v in found.items() if v and v.strip()}

    nodes = [(node.get("id"), attributes(node, "node")) for node in root.findall(".//{*}node")]
    edges = []
    for graph in root.findall(".//{*}graph"):
        default = "false" if graph.get("edgedefault") == "undirected" else "true"
        for edge in graph.findall("{*}edge"):
            two_way = edge.get("directed", default).casefold() in ("false", "0")
            ends = edge.get("source"), edge.get("target")
            edges.append(_Edge(lines[edge], *ends, two_way, attributes(edge, "edge")))
    return _table(doc, nodes, edges)


def read_pajek(doc: Document) -> LinkTable:
    """*Vertices are numbered from 1. *Arcs are one-way and *Edges two-way, singly or in lists."""
    sections = _pajek_sections(doc)
    if [name for name, _, _ in sections].count("vertices") != 1 or sections[0][0] != "vertices":
        raise ValueError("a Pajek file must hold one network, which starts with *Vertices")
    _, counts, vertices = sections[0]
    if not counts or not all(count.isdecimal() for count in counts[:2]):
        raise ValueError(f"*Vertices must be followed by their number, got {counts}")
    ids = list(numbered_nodes(int(counts[0])))
    labels = {_pajek_id(cells[0]): {"label": "".join(cells[1:2])} for _, cells in vertices}
    if "0" in labels:  # Some writers count from 0.
        ids = ["0", *ids[:-1]]
    edges = []
    for name, title, rows in sections[1:]:
        relation = {"type": title[-1]} if title else {}
        links = [(line, cells[0], end, "1") for line, cells in rows for end in cells[1:]]
        two_way = name.startswith("edges")
        if name in ("arcs", "edges"):
            padded = ((line, [*cells, "", ""]) for line, cells in rows)
            links = [(n, u, v, w if is_number(w) else "1") for n, (u, v, w, *_) in padded]
        elif name == "matrix":
            # A two-mode matrix has the first mode down the side and the second across the top.
            two_way, split = len(counts) > 1, int(counts[1]) if len(counts) > 1 else 0
            side, top = ids[: split or None], ids[split:]
            entries = [(line, cell) for line, cells in rows for cell in cells]
            if len(entries) != len(side) * len(top):
                raise ValueError(
                    f"*Matrix needs {len(side) * len(top)} entries, got {len(entries)}"
                )
            links = [
                (line, side[at // len(top)], top[at % len(top)], cell)
                for at, (line, cell) in enumerate(entries)
                if cell.strip("0.")
            ]
        for line, source, target, weight in links:
            ends = _pajek_id(source), _pajek_id(target)
            edges.append(_Edge(line, *ends, two_way, {"weight": weight} | relation))
    return _table(doc, [(node, labels.get(node, {})) for node in ids], edges)


def _pajek_id(cell: str) -> str:
    """A minus sign before a vertex only changes how its line is drawn."""
    return cell.lstrip("-0") or cell[:1]


def _pajek_sections(doc: Document) -> list[tuple[str, list[str], list[tuple[int, list[str]]]]]:
    """The name, the rest of the heading and the rows of each section that describes the network."""
    sections: list = []
    inside = True
    for line, text in enumerate(doc.lines(), 1):
        cells = [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', text)]
        if not cells or cells[0].startswith(("%", "#", "/*")):
            continue
        name = cells[0].casefold()
        if name in ("*network", "*partition", "*vector", "*permutation", "*cluster", "*hierarchy"):
            inside = name == "*network"
        elif inside and re.fullmatch(r"\*(vertices|matrix|(arcs|edges)(list)?)", name):
            sections.append((name[1:], cells[1:], []))
        elif inside and (name.startswith("*") or not sections):
            raise ValueError(f"line {line}: {cells[0][:60]!r} is not a known section of Pajek")
        elif inside:
            sections[-1][2].append((line, cells))
    return sections
