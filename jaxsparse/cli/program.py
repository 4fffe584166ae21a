"""Parse the command line, run one command, and turn bad input into one line."""

import argparse
import importlib.metadata
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

import jax

from jaxsparse._base import advice, checks
from jaxsparse.cli import cache, compare, reconstruct, reproduce


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxsparse: error: {message} (see {self.prog} --help)\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="jaxsparse",
        description="Theory and simulation of parallel Ising dynamics on sparse directed graphs.",
    )
    try:
        parser.add_argument(
            "--version", action="version", version=importlib.metadata.version("jaxsparse")
        )
    except importlib.metadata.PackageNotFoundError:
        parser.epilog = "Running from a source folder that is not installed."
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    modules = {"reproduce": reproduce, "compare": compare, "reconstruct": reconstruct}
    for name, module in modules.items():
        command = commands.add_parser(
            name, help=module.SUMMARY, description=module.SUMMARY, allow_abbrev=False
        )
        module.add_arguments(command)
        command.add_argument(
            "--no-cache",
            action="store_true",
            help="neither use nor keep compiled programs in your cache folder",
        )
        command.set_defaults(run=module.run)
    return parser


def _say(kind: str, problem: object) -> None:
    text = " ".join(str(problem).split())
    if isinstance(problem, OSError) and problem.filename:
        text = f"{problem.filename}: {problem.strerror}"
    print(f"jaxsparse: {kind}: {text}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in float64, and return its exit status."""
    arguments = _parser().parse_args(argv)
    was_double = checks.working_float() == "float64"
    jax.config.update("jax_enable_x64", True)
    if hasattr(sys.stdout, "reconfigure"):
        # A node's name must not crash a console that lacks its letters.
        sys.stdout.reconfigure(errors="backslashreplace", line_buffering=True)
    try:
        with warnings.catch_warnings(), advice.for_shell():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            with cache.compiled_programs(keep=not arguments.no_cache):
                return arguments.run(arguments)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, TypeError, OSError, MemoryError) as error:
        _say("error", error if str(error) else "out of memory")
        return 2
    except KeyboardInterrupt:
        print("jaxsparse: interrupted", file=sys.stderr)
        return 130
    finally:
        jax.config.update("jax_enable_x64", was_double)
