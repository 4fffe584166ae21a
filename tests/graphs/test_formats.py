"""Named formats, and the rule that the advice in a message leads to the right graph."""

import ast
import gzip
import io
import re
import shlex
import warnings
import zipfile
from pathlib import Path

import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import jaxsparse as js
from jaxsparse._base import advice
from jaxsparse.cli import compare_flags, program
from tests.graphs.test_graph import links_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CASES = Path(__file__).with_name("cases")


def links(text):
    """Links written as "a>b:2", or "a=b:2" for both directions."""
    found = {}
    for u, arrow, v, value in re.findall(r"(\w+)([>=])(\w+):(\S+)", text):
        ends = tuple(int(x) if x.isdecimal() else x.replace("_", " ") for x in (u, v))
        found |= dict.fromkeys([ends, ends[::-1]][: 1 + (arrow == "=")], float(value))
    return found


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(file)
    return file.getvalue()


@pytest.fixture
def write(tmp_path):
    def write(name, content):
        if content is None:
            return CASES / name
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


GRAPHML = """<?xml version="1.0" encoding="ISO-8859-1"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
<key id="w" for="edge" attr.name="weight"><default>3</default></key>
<key id="n" for="node" attr.name="name"/>
<graph edgedefault="directed">
<node id="0"><data key="n">é</data></node><node id="1"><data key="n">b</data></node>
<node id="2"><data key="n">c</data></node><node id="3"><data key="n">d</data></node>
<edge source="0" target="1"/>
<edge source="1" target="2" directed="false"><data key="w">-1.5</data></edge>
</graph></graphml>""".encode("latin-1")
PAJEK = """% A project
*Network n
*Vertices 5
1 "a z" 0.1 0.2
2 b
3 c
4 d
*Arcs
1 2 -2 c Red
*Edges
2 3
*Arcslist
4 1 2
*Partition p
*Vertices 5
1
"""
GML = """# comment
Creator "x" Version 1
graph [ node [ id 1 label "a" ] node [ id 2 label "b &#233;" graphics [ x 1 ] ] node [ id 3 ]
edge [ source 1 target 2 id 7 weight -1.5E0 ] ]"""
MM = "%%MatrixMarket matrix "
SIGNED = "Alba>Brin:1 Brin>Cora:-1 Cora>Dune:1"

# The name, the content (None for a file in cases/), the size and the links.
SILENT = [
    ("switch.topo", None, 3, "Alba=Brin:-1 Brin>Cora:1"),
    ("out.tribes", None, 3, "1=2:1 1=3:-1 2=3:-1"),
    ("plain.sif", None, 4, "Alba>Brin:1 Brin>Cora:1 Cora>Dune:1"),
    ("signed.sif", None, 4, SIGNED),
    ("worded.sif", None, 4, SIGNED),
    ("flags_words.tsv", None, 3, "Alba>Brin:1 Brin>Cora:-1 Cora>Alba:0"),
    ("first_row_spaces.txt", None, 4, "1>2:1 2>3:1 3>1:1 3>4:1"),
    ("transmitter.csv", None, 3, "901>902:4 902>903:6 903>901:5"),
    ("creator.gml", None, 2, "0>1:2"),
    ("many.sif", "a pp b c\nd\nb inhibits a\na pp b\n", 4, "a>b:1 a>c:1 b>a:-1"),
    ("tabs.sif", "a z\tpd\tb\tc\nlone one\nb -1 c\n", 4, "a_z>b:1 a_z>c:1 b>c:-1"),
    ("headed.sif", "source\trelation\ttarget\na\t-1\tb\tc\n", 3, "a>b:-1 a>c:-1"),
    ("swapped.sif", "a b 1\nb c -1\n", 3, "a>b:1 b>c:-1"),
    ("packed.SIF.gz", gzip.compress(b"1 -1 2\n2 1 3\n"), 3, "1>2:-1 2>3:1"),
    ("sif.csv", "a,1,b\nb,-1,c\n", 3, "a>b:1 b>c:-1"),
    ("arrows.txt", "1 -> 2\n2 -| 3\n3 <- 4\n4 <-> 5\n", 5, "1>2:1 2>3:-1 4>3:1 4=5:1"),
    ("six.topo", "a b 3\nb a 4\nb c 5\nc b 6\n", 3, "a>b:1 b>a:-1 b>c:1 c>b:-1"),
    ("out.times", "% asym positive\n% 2 4 4\n1\t2 3 999\n2\t3\n", 4, "1>2:3 2>3:1"),
    ("out.sides", "% bip unweighted\n1 1\n2 1\n", 3, "L1=R1:1 L2=R1:1"),
    ("a.mtx", MM[1:] + "coordinate pattern symmetric\n%\n3 3 1\n2 1\n", 3, "1=2:1"),
    ("zero.mtx", MM + "coordinate real symmetric\n3 3 2\n2 1 0\n3 1 .5\n", 3, "1=3:.5"),
    ("graphml.xml", GRAPHML, 4, "é>b:3 b=c:-1.5"),
    ("pajek.txt", PAJEK, 5, "a_z>b:-2 b=c:1 d>a_z:1 d>b:1"),
    ("matrix.net", "*vertices 2\n*matrix\n0 2\n-1 0\n", 2, "1>2:2 2>1:-1"),
    ("modes.net", "*Vertices 3 1\n*Matrix\n0 2\n", 3, "1=3:2"),
    ("gml.txt", GML, 3, "a=b_é:-1.5"),
    ("b.xlsx", workbook(r=[["Read me"]], s=[["Title"], [], ["pre", "post", "w"], [1, 2.0, 1.234]]),
     2, "1>2:1.234"),
    ("flags.csv", "a,b,activation,repression\nx,y,1,0\ny,x,no,yes\n", 2, "x>y:1 y>x:-1"),
    ("neuprint.csv", "bodyId_post,bodyId_pre,n_syn\n1,2,5\n", 2, "2>1:5"),
    ("spacing.tsv", "source target weight\na b\t2\nb\tc\t1\nc\ta\t1\n", 3, "a>b:2 b>c:1 c>a:1"),
    ("square.txt", "0 1 2\n1 2 1\n2 0 5\n", 3, "0>1:2 1>2:1 2>0:5"),
    ("ids.csv", "tf,target_id,weight,year\nx,1,2,3\ny,1,2,3\nz,2,1,3\n", 5, None),
]  # fmt: skip


@pytest.mark.parametrize(("name", "content", "size", "right"), SILENT, ids=[x[0] for x in SILENT])
def test_formats_are_read_without_help(write, name, content, size, right):
    graph = js.read_graph(write(name, content))
    assert graph.size == size
    assert right is None or links_of(graph) == links(right)


ABC = "a>b:1 b>c:1 c>a:1"
NAMED = ",a,b\na,0,2\nb,-1,0\n"
GSET = "1=2:1 2=3:-1 3=5:1"
# The name, the content, and the links that each piece of advice in the message must lead to.
ADVICE = [
    ("counts_first.txt", None, GSET, "1>2:1 2>3:-1 3>5:1"),
    ("protein_gene_case.tsv", None, "alb>bria:1 bria>alb:-1 bria>corc:1"),
    ("gap_junction.csv", None, "Alba=Brin:2 Brin>Cora:3", "Alba>Brin:2 Brin>Cora:3"),
    ("listed.csv", "pre,post,weight,type\na,b,2,Gap junction\nb,a,3,gap junction\nb,c,1,EJ\n",
     "a>b:2 b>a:3 b=c:1", "a>b:2 b>a:3 b>c:1"),
    ("cut.txt", "5 4\n1 2 1\n2 3 -1\n3 5 1\n", GSET),
    ("cut.mtx", MM + "coordinate real general\n%\n3 3 2\n1 2 4\n", "1>2:4"),
    ("bare.mtx", "1 2\n2 3\n", "1>2:1 2>3:1"),
    ("odd.sif", "a inhibits b\nb -/+ c\n", "a>b:-1 b>c:1", "a>b:1 b>c:1"),
    ("unsigned.txt", "a binds b\nb binds c\nc cuts a\n", ABC),
    ("pairs.sif", "a b\nb c\nc a\n", ABC),
    ("wide.txt", "a inhibits b x\nb activates c y\n", "a>b:-1 a>x:-1 b>c:1 b>y:1", "a>b:-1 b>c:1"),
    ("topo.txt", "Source Target Type\na b 2\nb a 1\n", "a>b:-1 b>a:1", "a>b:2 b>a:1"),
    ("new.topo", "Source Target Type\na b 2\nb a 7\n", "a>b:-1 b>a:1"),
    ("named.csv", NAMED, "a>b:2 b>a:-1", "b>a:2 a>b:-1"),
    ("small.txt", "0 1 0\n2 0 3\n1 2 0\n", "0>1:1 1>0:2 1>2:3 2>0:1 2>1:2",
     "1>0:1 0>1:2 2>1:3 0>2:1 1>2:2", "0>1:0 2>0:3 1>2:0"),
    ("sheets.xlsx", workbook(x=[["a", "b"]], y=[["b", "c"]]), "a>b:1"),
    ("title.csv", "A small network\na,b,1\nb,c,1\nc,a,1\n", ABC),
    ("header.csv", "wer,wen,value\na,b,1\nb,c,1\nc,a,1\n", ABC),
    ("apart.csv", "x,y\na,b\nb,c\nc,a\n", ABC, ABC + " x>y:1"),
    ("counts.txt", "4 4\n1 2\n2 3\n3 4\n4 1\n", "1>2:1 2>3:1 3>4:1 4>1:1", None),
    ("nodes.csv", "from,to\nto,be\n", "to>be:1", "from>to:1 to>be:1"),
    ("unit.csv", "from,to,nS\na,b,2\n", "a>b:2", "a>b:1"),
    ("two.csv", "from,to,weight,strength\na,b,2,3\n", "a>b:2", "a>b:3"),
    ("sign.csv", "from,to,weight,sign\na,b,2,-\n", "a>b:-2", "a>b:2"),
    ("flag.csv", "from,to,weight,is_stimulation,is_inhibition\na,b,2,0,1\n", "a>b:-2", "a>b:2"),
    ("word.csv", "a,b,-\nb,c,-\nc,a,it's\n", "a>b:-1 b>c:-1 c>a:1", ABC),
    ("mark.tsv", "a\tb\t1,234\nb\tc\t17\n", "a>b:1234 b>c:17", "a>b:1.234 b>c:17"),
    ("split.csv", "a,b,1,5\nb,c,2,25\n", "a>b:1 b>c:2"),
    ("ragged.txt", "a,b,1\nb,c,1,7\nc,a,1\na,c,1\n", ABC + " a>c:1"),
    ("page.csv", "a,é\n".encode("cp1252"), "a>é:1"),
    ("other.csv", "a,Москва\n".encode("cp1251"), "a>Москва:1"),
]  # fmt: skip
VALUE = r"True|False|\d+|'[^']*'|\([^)]*\)|\{[^}]*\}"


def first_message(path):
    with pytest.raises((ValueError, UserWarning)) as caught:
        js.read_graph(path)
    return str(caught.value)


@pytest.mark.parametrize("case", ADVICE, ids=[case[0] for case in ADVICE])
def test_advice_leads_to_the_right_graph_in_python_and_in_the_shell(write, case):
    name, content, *results = case
    path = write(name, content)
    pieces = re.findall(rf"\w+=(?:{VALUE})(?:, \w+=(?:{VALUE}))*", first_message(path))
    with advice.for_shell():
        shell_message = first_message(path)
    for piece, right in zip(pieces, results, strict=True):
        keywords = ast.parse(f"f({piece})").body[0].value.keywords
        options = {keyword.arg: ast.literal_eval(keyword.value) for keyword in keywords}
        with advice.for_shell():
            flags = advice.option(**options)
        assert flags in shell_message
        typed = program._parser().parse_args(["compare", "--network", "x", *shlex.split(flags)])
        for followed in (options, compare_flags.reader_options(typed)) if right else ():
            assert links_of(js.read_graph(path, **followed)) == links(right)


@pytest.mark.parametrize(
    ("name", "options", "right"),
    [
        ("plain.sif", {"coupling": False}, "Alba>Brin:1 Brin>Cora:1 Cora>Dune:1"),
        ("signed.sif", {"coupling": False}, "Alba>Brin:1 Brin>Cora:1 Cora>Dune:1"),
        ("signed.sif", {"source": 0, "target": 2, "coupling": 1}, SIGNED),
        ("plain.sif", {"two_way": "pp"}, "Alba=Brin:1 Brin>Cora:1 Cora=Dune:1"),
        ("switch.topo", {"words": {"2": -3}}, "Alba=Brin:-3 Brin>Cora:1"),
        ("switch.topo", {"coupling": "Type"}, "Alba=Brin:-1 Brin>Cora:1"),
        ("out.tribes", {"undirected": True, "skip": 2}, "1=2:1 1=3:-1 2=3:-1"),
        ("counts_first.txt", {"skip": 1}, GSET),
        ("counts_first.txt", {"skip": 1, "undirected": True}, GSET),
        ("creator.gml", {"coupling": "value", "source": "target"}, "1>0:2"),
        (
            "transmitter.csv",
            {"coupling": ("syn_count", "nt_type"), "words": {"ACH": 1, "GABA": -1}},
            "901>902:4 902>903:-6 903>901:5",
        ),
    ],
)
def test_options_apply_to_named_formats(name, options, right):
    warnings.filterwarnings("ignore", ".*read as a Gset file of 5 nodes")
    assert links_of(js.read_graph(CASES / name, **options)) == links(right)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("graph [ node [ id 1 ]", {}, "truncated"),
        ("graph [ node [ id 1 ]\nedge [ source 1 target 2 ] ]", {}, "line 2.*'2'.*not a declared"),
        ("graph [ node [ id 1 ] node [ id 1 ] ]", {}, "id of its own"),
        (GRAPHML.replace(b"-1.5", b"much"), {}, "line 9: unknown coupling 'much'"),
        ("*Vertices 2\n*Arcs\n1 3\n", {}, "line 3.*'3'"),
        ("*Vertices 2\n*Events\n", {}, "line 2.*not a known section"),
        ("*Vertices 99999999999\n", {}, "past the limits"),
        (MM + "coordinate real general\n2 3 0\n", {}, "square"),
        (MM + "coordinate real general\n2 2 1\n0 1 1\n", {}, "line 3.*from 1 to 2"),
        (MM + "array real general\n2 2\n0\n1\n", {}, "announces 4 entries"),
        ("0 1 0 1 1 0\n" * 5, {}, "must be square"),
        (NAMED + "c,1\n", {}, "line 4.*has 1 entries"),
        (NAMED + "a,1,1\n", {}, "repeat"),
        (",a,b,c\na,0,1,0\nb,x,0,1\nc,1,0,0\n", {}, "line 3: unknown coupling 'x'"),
        ("a,b,+\n", {"two_way": "gap"}, "two_way='gap' matches no row"),
        (GML, {"rows": "targets"}, "is for matrices"),
        (workbook(x=[[1, 2]]), {"sheet": "y"}, r"sheet='y'.*\['x'\]"),
        ("a,b\n", {"format": "dot"}, "format must be one of"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else None,
)
def test_damaged_files_are_errors(write, content, options, message):
    with pytest.raises(ValueError, match=message):
        js.read_graph(write("network", content), **options)


@st.composite
def matrices(draw):
    rng, size = np.random.default_rng(draw(st.integers(0, 999))), draw(st.integers(3, 7))
    matrix = rng.choice([0, 0, 1, -1, 2.5], (size, size)) * (1 - np.eye(size))
    matrix[0, 1] = 4
    return matrix


@given(matrices(), st.booleans())
def test_what_networkx_writes_is_read_back(tmp_path_factory, matrix, directed):
    g = nx.from_numpy_array(matrix, create_using=nx.DiGraph if directed else nx.Graph)
    g = nx.relabel_nodes(g, lambda node: f"gene {node}")
    path = tmp_path_factory.mktemp("networkx") / "network"
    for writer in (nx.write_gml, nx.write_graphml, nx.write_pajek):
        writer(g, path)
        assert (js.read_graph(path).to_scipy().toarray() == nx.to_numpy_array(g)).all()


@given(matrices())
def test_what_scipy_numpy_and_pandas_write_is_read_back(tmp_path_factory, matrix):
    path = tmp_path_factory.mktemp("matrices") / "network"

    def check(expected):
        with warnings.catch_warnings(record=True, action="always") as notes:
            assert js.read_graph(path).to_scipy().toarray().tolist() == expected.tolist()
        said = any("rows are sources" in str(note.message) for note in notes)
        assert said or (expected == expected.T).all()

    for full in (matrix, matrix + matrix.T, matrix - matrix.T):
        for form in (full, scipy.sparse.coo_array(full)):
            with open(path, "wb") as file:
                scipy.io.mmwrite(file, form)
            check(full)
    np.savetxt(path, matrix)
    check(matrix)
    names = [*"ABCDEFJ"][: len(matrix)]
    named = pd.DataFrame(matrix, names, names)
    for frame, options in [
        (pd.DataFrame(matrix), {}),
        (pd.DataFrame(matrix), {"index": False}),
        (pd.DataFrame(matrix, names), {}),
        (pd.DataFrame(matrix, columns=names), {}),
        (named.iloc[::-1], {"index_label": "from/to"}),
        (named, {"index": False}),
        (named, {"header": False}),
        (named, {"index_label": False, "sep": " "}),
        (named.mask(named == 0), {"sep": ";", "decimal": ","}),
    ]:
        frame.to_csv(path, **options)
        check(matrix)


def test_a_pajek_project_may_start_with_a_partition():
    assert links_of(js.read_graph(CASES / "partition_first.paj")) == links(
        "grass>hare:5 hare>fox:.5"
    )


def test_gexf_as_gephi_and_networkx_write_it(tmp_path):
    assert links_of(js.read_graph(CASES / "toy.gexf")) == links("a>b:2")
    for kind, expected in ((nx.DiGraph, "a>b:-1 b>c:1"), (nx.Graph, "a=b:-1 b=c:1")):
        network = kind([("a", "b", {"effect": "repression"}), ("b", "c", {"effect": "activation"})])
        nx.write_gexf(network, tmp_path / "a.xml")
        assert links_of(js.read_graph(tmp_path / "a.xml")) == links(expected)


def test_a_matrix_with_groups_in_its_margins(write):
    expected = links("NE1>NA1:1 NA1>NB1:3 NB1>NC1:2 NC1>NE1:1 ND1>NF1:4")
    with pytest.warns(UserWarning, match="rows were read as targets, as the margin says"):
        assert links_of(js.read_graph(CASES / "grouped_matrix.xlsx")) == expected
    assert links_of(js.read_graph(CASES / "grouped_matrix.xlsx", rows="targets")) == expected
    path = write("a.csv", ",,early,,late\n,,a,b,c\nearly,a,0,2,\n,b,,0,3\nlate,c,0,0,0\n")
    with pytest.warns(UserWarning, match="whose rows are sources"):
        assert links_of(js.read_graph(path)) == links("a>b:2 b>c:3")


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("rules.bnet", None),
        ("rules_no_header.bnet", None),
        ("rules.txt", "# a model\nTargets,Factors\nA, B\nB, A\n"),
        ("rules.csv", "A, B\nB, C\nC, !A\n"),
        ("rules.txt", "A* = B and not C\nB* = A\nC* = A or B\n"),
    ],
)
def test_boolean_rules_are_refused(write, name, content):
    with pytest.raises(ValueError, match="Boolean rules"):
        js.read_graph(write(name, content))


def test_an_ampersand_in_a_name_is_no_rule(write):
    assert js.read_graph(write("a.csv", "IBM,AT&T\nHP,IBM\n")).labels == ("AT&T", "HP", "IBM")


def test_received_synapses_are_named_and_can_be_left_out(write):
    path = CASES / "send_receive.csv"
    with pytest.warns(UserWarning, match=r"2 row.*where=\{'Type': \['EJ', 'S', 'Sp'\]\}"):
        js.read_graph(path, coupling="Nbr")
    with pytest.warns(UserWarning, match="--where Type=EJ,S,Sp"), advice.for_shell():
        js.read_graph(path, coupling="Nbr")
    flags = ["compare", "--network", str(path), "--coupling", "Nbr", "--where", "Type=EJ,S,Sp"]
    options = compare_flags.reader_options(program._parser().parse_args(flags))
    assert links_of(js.read_graph(path, **options)) == links("AA>BB:3 BB>CC:2 AA=CC:1")
    both = {"type": ["s", "sp"], 3: 2}
    assert links_of(js.read_graph(path, coupling="Nbr", where=both)) == links("BB>CC:2")
    with pytest.raises(ValueError, match="no row has 'sent' in the column 'Type'"):
        js.read_graph(path, where={"Type": "Sent"})
    mixed = write("a.sif", "a -> b\nb -- c\nc -| a\n")
    assert links_of(js.read_graph(mixed, where={1: ["--", "-|"]})) == links("b=c:1 c>a:-1")


def test_a_formula_needs_its_stored_value(write):
    data = workbook(links=[("a", "b", "=2*3"), ("b", "c", "=-1")])
    with pytest.raises(ValueError, match="cell C1 holds a formula without a stored value"):
        js.read_graph(write("a.xlsx", data))
    saved = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(saved, "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>6</v>", old.read(name)))
    assert links_of(js.read_graph(write("b.xlsx", saved.getvalue()))) == links("a>b:6 b>c:6")
