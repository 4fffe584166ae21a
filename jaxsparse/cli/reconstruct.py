"""`jaxsparse reconstruct`: the network behind a recording in a file."""

import argparse
import dataclasses
from collections.abc import Callable
from pathlib import Path

from jaxsparse import plot
from jaxsparse._base.limits import set_limits
from jaxsparse.cli import output
from jaxsparse.inference.reconstruction import Raster, Reconstruction, read_raster, reconstruct
from jaxsparse.inference.reconstruction.files import read_covariates
from jaxsparse.inference.reconstruction.files.options import Options
from jaxsparse.plot.reconstruction import delay_histogram
from jaxsparse.storage import save

SUMMARY = "Infer a network from a raster or from spike times, and write it as an edge list."
_SORTED = (".npy", ".py", ".tsv")
"""The kinds of file that are read in a folder of sorted spikes."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    whole = output.whole_number(0)
    parser.add_argument(
        "file",
        type=_path,
        metavar="FILE",
        help="text, .xlsx, .npy, .npz, .mat, .nwb, or a folder from Kilosort or phy",
    )

    add = parser.add_argument_group("the fit").add_argument
    add("--fdr", type=float, default=0.05, help="the share of false links (default: 0.05)")
    add(
        "--delays",
        type=output.whole_number(1),
        metavar="STEPS",
        help="the longest delay of a link; use it for spikes, with bins of 1 or 2 ms",
    )
    add("--history", type=_auto_or(whole), metavar="STEPS", default="auto", help="0 to 64, or auto")
    add(
        "--prior",
        type=_auto_or(float),
        metavar="STD",
        default="auto",
        help="of a coupling, or auto",
    )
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
    add(
        "--time",
        type=output.column_or_number,
        metavar="COLUMN",
        help="a column's or an array's name, or a number from 0",
    )
    add("--unit", type=output.column_or_number, metavar="COLUMN")

    add = parser.add_argument_group("a raster").add_argument
    add("--transpose", action="store_true", help="the rows are nodes, not times")
    add("--variable", metavar="NAME", help="which array of a .mat or .npz file")

    add = parser.add_argument_group("text, as for an edge list").add_argument
    add("--sheet", type=output.column_or_number, metavar="NAME", help="of an .xlsx file")
    add("--skip", type=whole, metavar="LINES")
    add("--delimiter", type=output.delimiter, metavar="CHARACTER")
    add("--decimal", choices=[".", ","], metavar="MARK", help=". or ,")
    add("--encoding", metavar="NAME")
    add("--max-bytes", type=output.whole_number(1, 2**53), metavar="N")


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _auto_or(convert: Callable[[str], float]) -> Callable[[str], float | str]:
    def number(text: str) -> float | str:
        return text if text == "auto" else convert(text)

    return number


def run(arguments: argparse.Namespace) -> int:
    _prepare_outputs(arguments)
    flags = vars(arguments)
    names = (field.name for field in dataclasses.fields(Options))
    options = {name: flags[name] for name in names if flags[name] is not None}
    settings = {name: flags[name] for name in ("fdr", "history", "delays", "prior", "seed")}
    with set_limits(memory=arguments.max_memory):
        raster = read_raster(arguments.file, **options)
        signals = arguments.covariates and read_covariates(arguments.covariates, Options(**options))
        found = reconstruct(raster, covariates=signals, **settings)
        print(found.summary())
        found.to_csv(arguments.out, self_links=arguments.self_links)
        print(f"Wrote {arguments.out}")
        if arguments.save:
            save(arguments.save, found)
            print(f"Wrote {arguments.save}")
        if arguments.plot:
            _draw(found, raster, arguments.plot)
    return 0


def _draw(found: Reconstruction, raster: Raster, path: Path) -> None:
    if found.max_delay:  # A model has no delays, so no simulation could check this fit.
        matrix, beside = output.new_axes(2)
        delay_histogram(found, beside)
    else:
        matrix, *pair = output.new_axes(3)
        plot.recording(found, raster, ax=pair)
    plot.couplings(found, ax=matrix)
    output.write_figure(matrix, path)


def _prepare_outputs(arguments: argparse.Namespace) -> None:
    """Fail before the work, and never write over the data."""
    if arguments.plot and arguments.plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--plot must end in .png, .pdf or .svg, got {arguments.plot}")
    used = [path.resolve() for path in (arguments.file, arguments.covariates) if path]
    if arguments.file.is_dir():
        used += [path.resolve() for path in arguments.file.iterdir() if path.suffix in _SORTED]
    for flag in ("out", "save", "plot"):
        if path := vars(arguments)[flag]:
            if path.is_dir():
                raise ValueError(f"--{flag} must name a file, but {path} is a folder")
            if path.resolve() in used:
                raise ValueError(f"--{flag} would write over {path}; choose another name")
            used.append(path.resolve())
            output.prepare_folder(path.parent)
