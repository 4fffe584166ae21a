"""`jaxsparse reconstruct`: the network behind a recording in a file."""

import argparse
import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from jaxsparse import plot
from jaxsparse._base.limits import set_limits
from jaxsparse.cli import output
from jaxsparse.inference.reconstruction import files as recordings
from jaxsparse.inference.reconstruction import reconstruct
from jaxsparse.storage import save

SUMMARY = "Infer a network from a raster or from spike times, and write it as an edge list."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    whole = output.whole_number(0)
    parser.add_argument("file", type=_path, metavar="FILE", help="text, .xlsx, .npy or .mat")

    add = parser.add_argument_group("the fit").add_argument
    add("--fdr", type=float, default=0.05, help="the share of false links (default: 0.05)")
    automatic: dict[str, Any] = {"default": "auto"}
    add("--history", type=_auto_or(whole), metavar="STEPS", help="0 to 64, or auto", **automatic)
    add("--prior", type=_auto_or(float), metavar="STD", help="of a coupling, or auto", **automatic)
    add("--covariates", type=_path, metavar="FILE", help="a table with a row per step")
    add("--seed", type=whole, default=0, metavar="N", help="default: 0")
    add("--max-memory", type=float, metavar="BYTES", help="raise the limit on memory")

    add = parser.add_argument_group("output").add_argument
    add("--out", type=_path, default="links.csv", metavar="FILE", help="default: links.csv")
    add("--self-links", action="store_true", help="add a row for each node's self-coupling")
    add("--save", type=_path, metavar="FILE", help="also the whole result, for jaxsparse.load")
    add("--plot", type=_path, metavar="FILE", help="also a figure: .png, .pdf or .svg")

    add = parser.add_argument_group("spike times").add_argument
    add("--bin", type=float, help="the length of a step, in the file's unit (default: 0.01 s)")
    add("--start", type=float, metavar="TIME", help="default: 0")
    add("--stop", type=float, metavar="TIME", help="default: the last spike")
    add("--time", type=_column, metavar="COLUMN", help="a name, or a number from 0")
    add("--unit", type=_column, metavar="COLUMN")

    add = parser.add_argument_group("a raster").add_argument
    add("--transpose", action="store_true", help="the rows are nodes, not times")
    add("--variable", metavar="NAME", help="which matrix of a .mat file")

    add = parser.add_argument_group("text, as for an edge list").add_argument
    add("--sheet", type=_column, metavar="NAME", help="of an .xlsx file")
    add("--skip", type=whole, metavar="LINES")
    add("--delimiter", type=lambda text: text.replace("\\t", "\t"), metavar="CHARACTER")
    add("--decimal", choices=[".", ","], metavar="MARK", help=". or ,")
    add("--encoding", metavar="NAME")
    add("--max-bytes", type=output.whole_number(1, 2**53), metavar="N")


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _column(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _auto_or(convert: Callable[[str], Any]) -> Callable[[str], Any]:
    def number(text: str) -> Any:
        return text if text == "auto" else convert(text)

    return number


def run(arguments: argparse.Namespace) -> int:
    _prepare_outputs(arguments)
    given = {f.name: vars(arguments)[f.name] for f in dataclasses.fields(recordings.Options)}
    options = recordings.Options(**{name: v for name, v in given.items() if v is not None})
    with set_limits(memory=arguments.max_memory):
        with _naming(arguments.file):
            raster = recordings.read_recording(arguments.file, options)
        with _naming(arguments.covariates):
            signals = arguments.covariates and recordings.read_covariates(
                arguments.covariates, options
            )
        settings = {name: vars(arguments)[name] for name in ("fdr", "history", "prior", "seed")}
        found = reconstruct(raster, covariates=signals, **settings)
        print(found.summary())
        found.to_csv(arguments.out, self_links=arguments.self_links)
        print(f"Wrote {arguments.out}")
        if arguments.save:
            save(arguments.save, found)
            print(f"Wrote {arguments.save}")
        if arguments.plot:
            matrix, *pair = output.new_axes(3)
            plot.couplings(found, ax=matrix)
            plot.recording(found, raster, ax=pair)
            output.write_figure(matrix, arguments.plot)
    return 0


def _prepare_outputs(arguments: argparse.Namespace) -> None:
    """Fail before the work, and never write over the data."""
    if arguments.plot and arguments.plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--plot must end in .png, .pdf or .svg, got {arguments.plot}")
    used = [path.resolve() for path in (arguments.file, arguments.covariates) if path]
    for flag in ("out", "save", "plot"):
        if path := vars(arguments)[flag]:
            if path.is_dir():
                raise ValueError(f"--{flag} must name a file, but {path} is a folder")
            if path.resolve() in used:
                raise ValueError(f"--{flag} would write over {path}; choose another name")
            used.append(path.resolve())
            output.prepare_folder(path.parent)


@contextlib.contextmanager
def _naming(path: Path | None) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(error if str(path) in str(error) else f"{path}: {error}") from None
