"""`jaxsparse compare`: theory against simulation, for an ensemble or a user's network."""

import argparse
from pathlib import Path

from jaxsparse._base import limits
from jaxsparse.cli import compare_ensemble, compare_flags, compare_network

SUMMARY = "Compare theory with simulation, for an ensemble or for a network in a file."
add_arguments = compare_flags.add_arguments


def run(arguments: argparse.Namespace) -> int:
    compare_flags.require_one_subject(arguments)
    path = _figure_path(arguments.out.expanduser())
    with limits.set_limits(work=arguments.max_work, memory=arguments.max_memory):
        if arguments.network is None:
            compare_ensemble.run(arguments, path)
        else:
            compare_network.run(arguments, path)
    return 0


def _figure_path(out: Path) -> Path:
    if out.is_dir() or not out.suffix:
        return out / "compare.png"
    if out.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--out must be a folder, or end in .png, .pdf or .svg, got {out}")
    return out
