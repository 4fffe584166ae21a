import bz2
import csv
import gzip
import lzma
import unicodedata
import warnings

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsparse as js
from tests.graphs.test_graph import links_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LINKS = {("Zoë", "José"): 0.5, ("José", "Zoë"): -1.25, ("José", "ada"): 2.0, ("bob", "ada"): -1.0}


def table(row="{s},{t},{j}", head="source,target,weight\n", comma=False):
    rows = (
        row.format(s=s, t=t, j=f"{j:g}".replace(".", "," if comma else "."), n=n)
        for n, ((s, t), j) in enumerate(LINKS.items(), 1)
    )
    return head + "\n".join(rows) + "\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "network.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return js.read_graph(path, **options)

    return read


FORMS = {
    "plain": table(),
    "no header": table(head=""),
    "tabs": table().replace(",", "\t"),
    "aligned tabs": table("{s}\t\t{t}\t{j}", ""),
    "semicolons": table().replace(",", ";"),
    "bars": table().replace(",", " | "),
    "spaces": table("  {s}   {t} {j} ", "source target weight\n"),
    "padded": table("{s} , {t}     ,{j}", " Source ,TARGET, Weight\n"),
    "quoted": table('"{s}", "{t}" ,"{j}"', '"source","target","weight"\n'),
    "single quotes": table("'{s}' '{t}' {j}", ""),
    "comments": "# a, b\n% more\n" + table("{s},{t},{j} # checked\n// next"),
    "titles": "My network\nExported,2020-01-01\n\n" + table(),
    "title with header words": "Links from gene to gene\n" + table().replace(",", " "),
    "empty rows": "\n,,\n" + table("{s},{t},{j}\n\n , ,\n"),
    "empty first column": table(",{s},{t},{j},", ",source,target,weight,\n"),
    "CRLF": table().replace("\n", "\r\n"),
    "CR": table().replace("\n", "\r"),
    "no last newline": table().strip(),
    "decimal commas": table("{s};{t};{j}", "source;target;weight\n", comma=True),
    "decimal commas, spaces": table("{s} {t} {j}", "", comma=True),
    "decimal commas, quoted": table('{s},{t},"{j}"', comma=True),
    "declared delimiter": "sep=:\n" + table().replace(",", ":"),
    "minus sign": table().replace("-", "−"),
    "extra columns": table('{s},{t},2020,{j},"a, b\nc"', "source,target,year,weight,note\n"),
    "extra columns, no header": table("{s}\t{t}\t{j}\tsome; text", ""),
    "target first": table("{t},{s},{j}", "ToNodeId,FromNodeId,Weight (nS)\n"),
    "commented header": table("{t} {s} {j}", "# target source weight\n"),
    "citation column": table("{s},{t},{j},x", "TF,Target,Sign,Source\n"),
    "pandas index": table("{n},{s},{t},{j}", ",pre,post,weight\n"),
    "R row names": table('"{n}" "{s}" "{t}" {j}', '"from" "to" "weight"\n'),
    "networkx": table("{s} {t} {{'weight': {j}}}", ""),
    "header repeated": table().replace("bob", "source,target,weight\nbob"),
    "mixed Unicode forms": table().replace("Zoë", unicodedata.normalize("NFD", "Zoë"), 1),
    "gzip": gzip.compress(table().encode()),
    "bzip2": bz2.compress(table().encode()),
    "xz": lzma.compress(table().encode("utf-16")),
} | {
    encoding: table().replace("\n", "\r\n").encode(encoding)
    for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_same_graph(read, form):
    graph = read(FORMS[form])
    assert list(links_of(graph).items()) == list(links_of(read(table())).items())
    assert (links_of(graph), graph.labels) == (LINKS, ("José", "Zoë", "ada", "bob"))


@pytest.mark.parametrize(
    ("content", "message", "option"),
    [
        (table().encode("cp1252"), "Windows-1252.*line 2 is 'Zoë", {"encoding": "cp1252"}),
        (table(head="A small network\n"), "line 1.*skip=1", {"skip": 1}),
        (table(head="wer,wen,value\n"), "header=True", {"header": True}),
        (table(head="source,target,nS\n"), "column 'nS'", {"coupling": "NS"}),
        (table("{s},{t},{j}") + "#x,ada,1\n", "look like links.*line 6", None),
    ],
)
def test_a_guess_is_reported_with_the_option_that_settles_it(read, content, message, option):
    with pytest.warns(UserWarning, match=message):
        assert links_of(read(content)) == LINKS
    assert option is None or links_of(read(content, **option)) == LINKS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("foo,bar\na,b\nb,c\nc,a\n", "line 1 was read as a link"),
        ("a,b,0,5\nb,c,1,25\n", "needs quotes"),
        ("from,to,type\na,b,chemical\n", "every coupling is 1"),
        ("a,b\nb,NA\n", "missing values"),
        ("crp,b\nb,Crp\n", "letter case"),
    ],
)
def test_doubtful_content_is_reported(read, content, message):
    with pytest.warns(UserWarning, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("source,target\n", "no links"),
        ("a\nb\n", "line 1.*one column"),
        ("a,b,+\nb,c,dual\n", r"line 2: unknown coupling 'dual'.*words=\{'dual': 1\}"),
        ("a,b,dual\nb,c,+\nc,a,-\n", "line 1.*coupling is unknown.*words="),
        ("a,b\nb,c,1\nc,a,1\n", "line 1.*ambiguous"),
        (table() + "ada,bob,nan\n", "line 6: unknown coupling"),
        (table() + "ada,bob,1e999\n", "line 6.*finite"),
        (table() + "ada,bob\n", "line 6: the coupling is missing"),
        (table() + "Total,,5\n", "line 6.*lacks a source or target"),
        (table() + "ada,bob,0,5\n", "line 6.*4 columns where 3"),
        ("a b 1\nb c 1\na gene 2 1\nc a 1\nc b 1\n", "line 3.*needs quotes"),
        ('a,b,1,"x\nb,c,1,y\nc,a,1,"z"\n', "line 1: a quote opens"),
        ("a;b;0,5\nb;c;1.5\n", "line 2.*another decimal mark than '0,5' on line 1"),
        ("a\tb\t1,234\nb\tc\t17\n", "line 1.*ambiguous.*decimal="),
        ("a;b;1.234\nb;c;17\n", "line 1.*ambiguous.*decimal="),
        ("from,to,weight,sign\na,b,2,-\n", "ambiguous.*product"),
        ("gene,target,weight,source\na,b,1,x\n", "ambiguous.*source= and target="),
        ("source,weight,type\na,1,x\n", "ambiguous.*source= and target="),
        ("from,to\nto,be\nbe,from\n", "header=True or header=False"),
        ("start,end\nend,a\n", "header=True or header=False"),
        ("%%MatrixMarket matrix coordinate complex general\n2 2 0\n", "real matrix"),
        ('<?xml version="1.0"?>\n<graphml a b>', "damaged.*line 2"),
        ("digraph G {\na -> b\n}", "export it as GraphML"),
        ("<!DOCTYPE html>\n<html>", "web page"),
        (b"PK\x03\x04...", "spreadsheet"),
        (b"a,b\n\x00\x01\x02" + bytes(range(1, 256)), "binary"),
        (gzip.compress(table().encode(), mtime=0)[:-9], "truncated"),
        ("a,b\nb,Москва\n".encode("cp1251"), "line 2.*encoding="),
        (b"a,\xe9\n" + "a,Zoë\n".encode(), "line 1.*mixed"),
    ],
)
def test_what_cannot_be_read_is_an_error_that_names_the_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("a,b,Activation\nb,a,down-regulation\n", {}, {("a", "b"): 1, ("b", "a"): -1}),
        ("a b +\nb a -\n", {}, {("a", "b"): 1, ("b", "a"): -1}),
        ("a,b,Dual\n", {"words": {"dual": 0.5}}, {("a", "b"): 0.5}),
        ("a,b,x\n", {"coupling": False}, {("a", "b"): 1}),
        ("a,b,-7\n", {"signs_only": True}, {("a", "b"): -1}),
        ("a,b,3\n", {"undirected": True}, {("a", "b"): 3, ("b", "a"): 3}),
        ("a,b,3\n", {"source": 1}, {("b", "a"): 3}),
        ("a inhibits b\n", {"source": 0, "target": 2, "coupling": 1}, {("a", "b"): -1}),
        ("x,y\na,b\n", {"source": "y", "target": "X"}, {("b", "a"): 1}),
        ("from,to,w,sign\na,b,2,-\n", {"coupling": ("w", "sign")}, {("a", "b"): -2}),
        ("from,to\n", {"header": False}, {("from", "to"): 1}),
        ("#a,#b\n", {"comments": ()}, {("#a", "#b"): 1}),
        ("a b:c d\n", {"delimiter": ":"}, {("a b", "c d"): 1}),
        ("New York,Los Angeles\n", {}, {("New York", "Los Angeles"): 1}),
        ("Doe, J;Roe, R;1\n", {}, {("Doe, J", "Roe, R"): 1}),
        ("a\tb\t1,234\n", {"decimal": "."}, {("a", "b"): 1234}),
        ("a\tb\t1,234\nb\ta\t0,5\n", {}, {("a", "b"): 1.234, ("b", "a"): 0.5}),
        ("a;b;1.234\nb;a;1.000,5\n", {}, {("a", "b"): 1234, ("b", "a"): 1000.5}),
        ("a,b,2,Москва\n".encode("cp1251"), {}, {("a", "b"): 2}),
        ("gene1,gene2\na,b\n", {}, {("a", "b"): 1}),
        ("node1,node2\nnode2,node3\n", {}, {("node1", "node2"): 1, ("node2", "node3"): 1}),
        ("from,to,note,weight\na,b,-,2\n", {}, {("a", "b"): 2}),
        ("007,7\n", {}, {("007", "7"): 1}),
        ("a,Москва\n".encode("cp1251"), {"encoding": "cp1251"}, {("a", "Москва"): 1}),
    ],
)
def test_options_words_and_numbers(read, content, options, expected):
    assert links_of(read(content, **options)) == expected


@pytest.mark.parametrize(
    "options",
    [
        {"source": "nobody"},
        {"coupling": 7},
        {"coupling": 0},
        {"decimal": ";"},
        {"delimiter": "::"},
        {"encoding": "klingon"},
        {"words": {"dual": "both"}},
        {"undirected": "yes"},
    ],
)
def test_bad_options_are_named(read, options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        read(table(), **options)


def test_node_numbers_with_gaps_become_labels(read, tmp_path):
    graph = read("# FromNodeId\tToNodeId\n100\t9\n9\t20000000000\n")
    assert (graph.labels, graph.sources.tolist()) == ((9, 100, 20000000000), [1, 0])
    np.savetxt(tmp_path / "floats.txt", [[1, 0, 0.1], [0, 2, -3]])
    assert links_of(js.read_graph(tmp_path / "floats.txt")) == {(1, 0): 0.1, (0, 2): -3}
    nx.write_edgelist(nx.DiGraph([(5, 0), (0, 2)]), tmp_path / "nx.txt")
    assert links_of(js.read_graph(tmp_path / "nx.txt")) == {(5, 0): 1, (0, 2): 1}


def test_repeats_and_self_links_are_counted(read):
    content = "a,b,1\na,b,2\nc,c,1\nb,a,0.1\nb,a,0.2\nb,a,-0.3\n"
    with pytest.warns(UserWarning, match="dropped 1 self-link.*summed 3 repeated.*1 sum.* cancel"):
        graph = read(content, signs_only=True)
    assert (links_of(graph), graph.size) == ({("a", "b"): 1, ("b", "a"): 0}, 3)


def test_a_fault_far_below_the_sampled_rows_is_found(read):
    with pytest.raises(ValueError, match="line 5001"):
        read("".join(f"{n} {n + 1} 1\n" for n in range(5000)) + "7 8\n")


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_size_limit_counts_the_text(read, pack):
    with pytest.raises(js.TooLargeError, match="10,000 bytes.*max_bytes"):
        read(pack(b"1,2\n" * 10**5), max_bytes=10**4)


NAMES = st.text("abcé1 ,;\"'", min_size=1, max_size=5).map(lambda name: f"n{name}x")


@given(
    st.dictionaries(st.tuples(NAMES, NAMES), st.floats(-1e6, 1e6, width=32), min_size=1),
    st.sampled_from(",;\t"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_what_the_csv_module_writes_is_read_back(tmp_path_factory, links, delimiter, quoting):
    path = tmp_path_factory.mktemp("csv") / "links.txt"
    with open(path, "w", newline="", encoding="utf-8") as file:
        rows = [("source", "target", "weight"), *((*ends, j) for ends, j in links.items())]
        csv.writer(file, delimiter=delimiter, quoting=quoting).writerows(rows)
    with warnings.catch_warnings(action="ignore"):
        graph = js.read_graph(path, decimal=".")
    assert links_of(graph) == {(s, t): j for (s, t), j in links.items() if s != t}


def test_self_links_can_be_kept(read):
    graph = read("a,a,-2\na,b,1\nc,c,3\n", self_links="keep", undirected=True)
    assert (graph.num_links, graph.self_couplings.tolist()) == (2, [-2, 0, 3])
