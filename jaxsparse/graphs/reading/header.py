"""What the names in a header say about its columns."""

import re
import unicodedata
from typing import NamedTuple

from jaxsparse._base.advice import option
from jaxsparse.graphs.reading.couplings import is_number
from jaxsparse.graphs.reading.document import Column, Document
from jaxsparse.graphs.reading.rows import clean

_AFFIX = "(?:node|vertex|gene|neuron|cell|protein|body|root|pt|id|name|label|symbol|index|idx)"
_SOURCE, _TARGET = (
    re.compile(f"({_AFFIX}*)(?:{'|'.join(names.split())})((?:{_AFFIX}|s)*)")
    for names in (
        """source src from pre presynaptic regulator tf transcriptionfactor origin sender sending
        start parent upstream quelle von origen origine fuente""",
        """target tgt trg dst dest destination to post postsynaptic regulated receiver receiving
        recipient end child downstream sink ziel nach destino cible""",
    )
)
_NODE = re.compile(r"(node|vertex|gene|neuron|protein|participant|interactor|id)[12abij]")
_STRENGTH = re.compile(
    r"(edge|link|synaptic)?(weight|coupling|strength|bond)s?|w|j|[wj]ij|gewicht|poids|peso"
)
_SIGN = re.compile(r"(edge|link)?(sign|effect|polarity)|regulation|mode|mor|vorzeichen|signe|signo")
_UP = re.compile(r"(is|consensus|)(?:stimulat|activat|excitat)(?:ion|es|ing|ory?)")
_DOWN = re.compile(r"(is|consensus|)(?:inhibit|repress)(?:ion|e?s|ing|ory?)")
_PLAUSIBLE = re.compile(r"value|(syn)?count|n?syn(apses)?|.*(type|interaction|relation(ship)?)")
_NEVER = re.compile(r"|.*id|index|key|row|year|.*date|time|timestamp|unnamed\d*|p(val|value)")


class Columns(NamedTuple):
    """Which columns hold what. The coupling is the product of `factors` and of up - down."""

    source: int
    target: int
    factors: tuple[int, ...]
    flags: tuple[int, ...] = ()
    """None, or the pair up and down."""


def _matches(pattern: re.Pattern, names: list[str]) -> dict[int, tuple[str, ...]]:
    """By column, the groups of each name that matches without its case, marks and unit."""
    plain = (unicodedata.normalize("NFKD", re.sub(r"[(\[].*", "", n)).casefold() for n in names)
    found = (pattern.fullmatch(re.sub(r"[\W_]", "", name)) for name in plain)
    return {index: match.groups() for index, match in enumerate(found) if match}


def is_header(cells: list[str], doc: Document) -> bool:
    """Whether a row has names that only a header would, or those that the user chose."""
    chosen = (doc.source, doc.target, *(doc.coupling or ()))
    wanted = {name.strip().casefold() for name in chosen if isinstance(name, str)}
    if wanted and wanted <= {cell.casefold() for cell in cells}:
        return True
    if _matches(_SOURCE, cells) and _matches(_TARGET, cells):
        return not (len(cells) == 3 and is_number(cells[2]))
    weighted = any(_matches(pattern, cells[2:]) for pattern in (_STRENGTH, _SIGN))
    return (weighted or bool(_flag_pair(cells))) and not any(map(is_number, cells))


def role_in(cells: list[str]) -> str | None:
    """Whether words such as "pre" or "target" among the cells name "sources" or "targets"."""
    sources, targets = _matches(_SOURCE, cells), _matches(_TARGET, cells)
    if bool(sources) == bool(targets):
        return None
    return "sources" if sources else "targets"


def is_numbered_header(cells: list[str], below: list[list[str]]) -> bool:
    """Whether a row such as "gene 1, gene 2" is a header: it is if no node is named like that."""
    stems = [stem for (stem,) in _matches(_NODE, cells).values()]
    if len(stems) != 2 or not below or any(map(is_number, cells)):
        return False
    return not _matches(re.compile(f"{stems[0]}.*"), [cell for row in below for cell in row[:2]])


def choose_columns(
    doc: Document, names: list[str], table: list[list[str]], ends: tuple[int, int] | None = None
) -> Columns:
    """The user's columns, or else those that the `names` and the first rows suggest.

    A named format knows its `ends`.
    """
    width = len(names) or len(table[0])
    # Empty columns at the left are a margin.
    judged = [names] if names else table
    first = min(next((i for i, cell in enumerate(row) if cell), 0) for row in judged)
    source = column_index("source", doc.source, names, width)
    target = column_index("target", doc.target, names, width)
    if source is None or target is None:
        usual = ends or _ends(names, min(first, max(width - 2, 0)))
        usual = usual[::-1] if source == usual[1] or target == usual[0] else usual
        source, target = (
            usual[0] if source is None else source,
            usual[1] if target is None else target,
        )
    spare = [i for i in range(first, width) if i not in (source, target)]
    chosen: list = [i for i in spare if i > min(source, target)][:1]
    if doc.coupling is not None:
        chosen = [column_index("coupling", column, names, width) for column in doc.coupling]
    elif names:
        chosen = _couplings(doc, names, {i: {row[i] for row in table} for i in spare}, not ends)
    if len({source, target, *chosen}) < 2 + len(chosen):
        raise ValueError("source, target and coupling must be different columns")
    flags = _flag_pair([name if i in chosen else "" for i, name in enumerate(names)])
    return Columns(source, target, tuple(i for i in chosen if i not in flags), flags)


def column_index(name: str, value: Column | None, names: list[str], width: int) -> int | None:
    """The column that the user chose by number or by name."""
    if value is None or value in range(width):
        return value  # type: ignore[return-value]
    for form in (clean, lambda text: clean(text).casefold()) if isinstance(value, str) else ():
        found = [index for index, text in enumerate(names) if form(text) == form(str(value))]
        if len(found) == 1:
            return found[0]
    has = f"the columns are {names}" if names else f"there are {width}, without a header"
    raise ValueError(f"{option(**{name: value})} does not name one column: {has}, counted from 0")


def _ends(names: list[str], first: int) -> tuple[int, int]:
    """The source and target columns: the two from `first` on, unless the names say otherwise."""
    sources, targets = _matches(_SOURCE, names), _matches(_TARGET, names)
    leading = {first, first + 1}
    if pairs := [(s, t) for s in sources for t in targets]:
        # In "source id, source name, target id, target name", like goes with like.
        source, target = min(pairs, key=lambda p: (sources[p[0]] != targets[p[1]], max(p)))
        # In "gene, target, weight, source", the last is more likely a citation.
        doubtful = target == first + 1 and source > target + 1
        if not doubtful and names.count(names[source]) == names.count(names[target]) == 1:
            return source, target
    elif not leading & _matches(_STRENGTH, [n if len(n) > 1 else "" for n in names]).keys():
        if leading & targets.keys():
            return (first, first + 1) if first + 1 in targets else (first + 1, first)
        if not targets and first + 1 not in sources:
            generic = list(_matches(_NODE, names))
            return (generic[0], generic[1]) if len(generic) == 2 else (first, first + 1)
    raise ValueError(
        f"the header {names} leaves it ambiguous which columns are source and target; "
        f"name them with {option(source=...)} and {option(target=...)}"
    )


def _flag_pair(names: list[str]) -> tuple[int, ...]:
    """The first two columns such as is_stimulation and is_inhibition, if there are any."""
    ups, downs = _matches(_UP, names), _matches(_DOWN, names)
    return next(((up, down) for up in ups for down in downs if ups[up] == downs[down]), ())


def _couplings(doc: Document, names: list[str], cells: dict[int, set[str]], bold: bool) -> list:
    """The coupling's columns among the spare ones, whose first `cells` are given.

    If no name says so, a `bold` guess takes the first column that could be read.
    """
    strengths, signs, plausible, never, citations = (
        [index for index in _matches(pattern, names) if index in cells]
        for pattern in (_STRENGTH, _SIGN, _PLAUSIBLE, _NEVER, _SOURCE)
    )
    readable = [index for index in cells if any(map(doc.vocabulary.is_coupling, cells[index]))]
    plausible = [index for index in plausible if index in readable]
    worded = [index for index in plausible if not any(map(is_number, cells[index]))]
    sign = [*_flag_pair(names)] or sorted({*signs, *worded} & {*readable})[:1]
    if len(strengths) > 1:
        listed = " or ".join(option(coupling=names[index]) for index in strengths)
        raise ValueError(f"the couplings are ambiguous: pass {listed}")
    if strengths and sign and not any(cell.startswith(("-", "−")) for cell in cells[strengths[0]]):
        weight, *others = (names[index] for index in strengths + sign)
        raise ValueError(
            f"the couplings are ambiguous: pass {option(coupling=(weight, *others))} for the "
            f"product of weight and sign, or {option(coupling=weight)} to leave out the sign"
        )
    if found := strengths or sign or signs[:1] or plausible[:1]:
        return found
    spare = [index for index in cells if index not in never and any(cells[index])]
    guess = [index for index in spare if bold and index in readable and index not in citations][:1]
    if guess:
        doc.notes.append(
            f"the couplings were taken from the column {names[guess[0]]!r}; pass "
            f"{option(coupling=names[guess[0]])} if that is right, or {option(coupling=False)}"
        )
    elif spare:
        doc.notes.append(
            f"every coupling is 1, as none of {[names[i] for i in spare]} is known to hold them; "
            f"pass {option(coupling=False)} if that is right, or else {option(coupling=...)} and "
            f"{option(words=...)}"
        )
    return guess
