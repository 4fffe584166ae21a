"""The flags of `jaxsparse compare`, and the models and options that they stand for."""

import argparse
import functools
import re
from pathlib import Path
from typing import Any

from jaxsparse.cli.output import column_or_number, delimiter, whole_number
from jaxsparse.graphs.conversion import ROWS, SELF_LINKS
from jaxsparse.graphs.reading.reader import FORMATS
from jaxsparse.model import (
    SIS,
    Gaussian,
    Glauber,
    MajorityVote,
    Metropolis,
    Model,
    PlusMinus,
    Poisson,
    PowerLaw,
    Regular,
    Rule,
)

# These default to None, so that a flag which does not apply can be refused instead of ignored.
_ENSEMBLE = (
    *("regular", "poisson", "power_law", "eta", "J", "gaussian", "epsilon"),
    *("size", "graphs", "rank"),
)
_READER = (
    *("source", "target", "coupling", "no_coupling", "words", "signs_only", "undirected"),
    *("header", "skip", "delimiter", "decimal", "comments", "encoding", "max_bytes"),
    *("format", "fold_case", "two_way", "where", "self_links", "rows", "sheet"),
)
# Each rule's class, and the flags that give its parameters.
_RULES: dict[str, tuple[type[Rule], tuple[str, ...]]] = {
    "glauber": (Glauber, ()),
    "metropolis": (Metropolis, ()),
    "majority-vote": (MajorityVote, ("noise",)),
    "sis": (SIS, ("infection", "recovery")),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _add_ensemble(parser.add_argument_group("an ensemble"))
    _add_network(parser.add_argument_group("or a network"))

    add = parser.add_argument_group("dynamics").add_argument
    add("--beta", type=float, default=1.0, help="inverse temperature (default: 1)")
    add("--theta", type=float, default=0.0, help="external field (default: 0)")
    add("--m0", type=float, default=0.4, help="initial magnetization (default: 0.4)")
    add("--no-normalize", action="store_true", help="use couplings J, not J / c")
    add("--rule", type=_rule_name, choices=_RULES, default="glauber", help="default: glauber")
    add("--noise", type=float, help="for majority-vote: the chance of going against the field")
    add("--infection", type=float, help="for sis: the chance that an input infects, in a step")
    add("--recovery", type=float, help="for sis: the chance of recovering in a step")
    add("--rate", type=float, help="chance that a spin is updated in a step (default: 1)")
    add("--self-coupling", type=float, metavar="J", help="a spin's weight in its own field")
    add("--steps", type=whole_number(0), default=8, metavar="N", help="default: 8")

    group = parser.add_argument_group("computation")
    add, either = group.add_argument, group.add_mutually_exclusive_group().add_argument
    either(
        "--rank",
        type=whole_number(4),
        metavar="N",
        help="use Compressed(rank=N) for an ensemble (default: only past the exact horizon)",
    )
    either(
        "--depth",
        type=whole_number(1),
        metavar="N",
        help="use the closure Memory(N) (default: 1 for a network)",
    )
    either(
        "--sampled",
        action="store_true",
        help="answer by simulation, which takes any model and any number of steps",
    )
    add(
        "--no-ensemble",
        action="store_true",
        default=None,
        help="do not set a network beside its ensembles",
    )
    add("--no-transition", action="store_true", help="skip the search for a network's transition")
    add(
        "--replicas",
        type=whole_number(2),
        metavar="N",
        help="runs on each graph (default: 32, and up to 4096 on a small network)",
    )
    add("--seed", type=whole_number(0), default=0, metavar="N", help="default: 0")
    add("--max-work", type=float, metavar="OPERATIONS", help="raise the limit on work")
    add("--max-memory", type=float, metavar="BYTES", help="raise the limit on memory")
    add(
        "--out",
        type=Path,
        default=Path("figures"),
        metavar="PATH",
        help="a .png, .pdf or .svg file, or a folder for compare.png (default: figures)",
    )


def _add_ensemble(group: argparse._ActionsContainer) -> None:
    add = group.add_mutually_exclusive_group().add_argument
    add("--regular", type=whole_number(0), metavar="C", help="C inputs for each node (default: 3)")
    add("--poisson", type=float, metavar="C", help="Poisson in-degrees of mean C")
    add("--power-law", type=float, nargs=3, metavar=("GAMMA", "K_MIN", "K_MAX"), help="k^-GAMMA")
    add = group.add_argument
    add("--eta", type=float, help="bias of +-J bonds (default: 0.8, and 1 for sis)")
    add("--J", type=float, help="size of +-J bonds (default: 1)")
    add("--gaussian", type=float, nargs=2, metavar=("MEAN", "STD"), help="Gaussian bonds")
    add("--epsilon", type=float, help="share of two-way links (default: 0)")
    add("--size", type=whole_number(1), metavar="N", help="spins (default: 100000)")
    add("--graphs", type=whole_number(2), metavar="N", help="independent graphs (default: 10)")


def _add_network(group: argparse._ActionsContainer) -> None:
    add = group.add_argument
    switch = functools.partial(add, action="store_true", default=None)
    add("--network", metavar="FILE", help="a network; the flags below are those of read_graph")
    add("--format", choices=FORMATS, help="default: found from the name and the content")
    add(
        "--sheet", type=column_or_number, help="the sheet of a workbook: a name, or a number from 0"
    )
    add("--rows", choices=ROWS, help="what the rows of a matrix are (default: sources)")
    add("--source", type=column_or_number, metavar="COLUMN", help="a name, or a number from 0")
    add("--target", type=column_or_number, metavar="COLUMN")
    either = group.add_mutually_exclusive_group().add_argument
    either(
        "--coupling",
        type=column_or_number,
        nargs="+",
        metavar="COLUMN",
        help="several are multiplied",
    )
    either("--no-coupling", action="store_true", default=None, help="set every coupling to 1")
    add("--words", type=_word, nargs="+", action="extend", metavar="WORD=VALUE")
    switch("--signs-only", help="keep only the sign of each coupling")
    switch("--undirected", help="let each row give both directions")
    add("--two-way", nargs="+", metavar="TYPE", help="let rows of these types give both directions")
    add("--no-two-way", dest="two_way", action="store_false", default=None, help="none of them")
    add(
        "--where",
        type=_condition,
        action="append",
        metavar="COLUMN=VALUE,...",
        help="keep only the rows with one of these values",
    )
    add("--self-links", choices=SELF_LINKS, help="keep them as self-couplings (default: drop)")
    switch("--fold-case", help="join names that differ only in letter case")
    add("--header", action=argparse.BooleanOptionalAction, help="whether there is a header row")
    add("--skip", type=whole_number(0), metavar="LINES")
    add("--delimiter", type=delimiter, metavar="CHARACTER")
    add("--decimal", metavar="MARK", help=". or ,")
    add(
        "--comments",
        nargs="+",
        action="extend",
        metavar="START",
        help="what a comment line starts with",
    )
    add("--encoding", metavar="NAME")
    add("--max-bytes", type=whole_number(1, 2**53), metavar="N")


def _rule_name(text: str) -> str:
    """The flag's spelling, also of `MajorityVote`, `majority_vote` or `majority`."""
    return "majority-vote" if re.fullmatch("majority.?(vote)?", text.lower()) else text.lower()


def _word(text: str) -> tuple[str, float]:
    word, equals, value = text.rpartition("=")
    try:
        return word, float(value if equals else "")
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be WORD=NUMBER, got {text!r}") from None


def _condition(text: str) -> tuple[int | str, list[str]]:
    column, equals, values = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"must be COLUMN=VALUE,VALUE,..., got {text!r}")
    return column_or_number(column), values.split(",")


def _given(arguments: argparse.Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: vars(arguments)[name] for name in names if vars(arguments)[name] is not None}


def require_one_subject(arguments: argparse.Namespace) -> None:
    """Refuse flags for an ensemble beside a network, and the reverse."""
    network = arguments.network is not None
    for name in _given(arguments, _ENSEMBLE if network else (*_READER, "no_ensemble")):
        reason = "describes an ensemble, so it cannot go with" if network else "needs"
        raise ValueError(f"--{name.replace('_', '-')} {reason} --network")


def dynamics(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments that `Model` and `Model.from_graph` share."""
    for name, (_, flags) in _RULES.items():
        wanted = flags if name == arguments.rule else ()
        if tuple(_given(arguments, flags)) != wanted:
            needed = " and ".join(f"--{flag} P" for flag in flags)
            raise ValueError(f"--rule {name} and {needed} go together")
    rule, flags = _RULES[arguments.rule]
    return _given(arguments, ("beta", "theta", "m0", "rate", "self_coupling")) | {
        "normalize": not (arguments.no_normalize or rule.counts_inputs),
        "rule": rule(**_given(arguments, flags)),
    }


def describe_dynamics(model: Model) -> str:
    """What `dynamics` has put into a model, in one line."""
    names = ["theta", "m0", "rate", "self_coupling"]
    if model.rule.reads_argument("beta"):
        names.insert(0, "beta")
    parts = [] if isinstance(model.rule, Glauber) else [repr(model.rule)]
    parts += [f"{name} = {model.parameters[name]:g}" for name in names if name in model.parameters]
    return ", ".join([*parts, f"couplings {'' if model.normalize else 'not '}divided by c"])


def ensemble(arguments: argparse.Namespace) -> Model:
    """The model that the flags describe."""
    degrees: Regular | Poisson | PowerLaw = Regular(
        3 if arguments.regular is None else arguments.regular
    )
    if arguments.poisson is not None:
        degrees = Poisson(arguments.poisson)
    if arguments.power_law is not None:
        degrees = PowerLaw(*arguments.power_law)
    signed = _given(arguments, ("eta", "J"))
    if arguments.gaussian and signed:
        raise ValueError(
            f"--{next(iter(signed))} describes +-J bonds, so it cannot go with --gaussian"
        )
    usual = {"eta": 1.0 if _RULES[arguments.rule][0].counts_inputs else 0.8}
    bonds = Gaussian(*arguments.gaussian) if arguments.gaussian else PlusMinus(**usual | signed)
    return Model(degrees, bonds, epsilon=arguments.epsilon or 0, **dynamics(arguments))


def reader_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments of `read_graph`."""
    options = _given(arguments, _READER)
    if options.pop("no_coupling", False):
        options["coupling"] = False
    for name in options.keys() & {"words", "where"}:
        options[name] = dict(options[name])
    return options
