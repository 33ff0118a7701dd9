"""The `jaxminimax` command."""

import argparse
import inspect
import os
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jaxminimax as jm
from jaxminimax.experiments import ExperimentError, load, run
from jaxminimax.experiments._catalogue import SOLVERS, find_solver, keywords

__all__ = ["main"]

_BAD_INPUT = 2  # as argparse exits
_INTERRUPTED = 130  # as a shell reports Ctrl-C
_READER_GONE = 141  # and a closed pipe


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with the arguments `argv`, and return its exit status."""
    arguments = _parser().parse_args(argv)
    try:
        if arguments.command == "list":
            print(_listing())
        elif arguments.command == "show":
            print(load(arguments.folder))
        else:
            results = run(
                arguments.config,
                output=arguments.output,
                overwrite=arguments.overwrite,
                progress=not arguments.quiet,
            )
            print(f"{results}\nResults are in {results.folder}")
        sys.stdout.flush()
    except BrokenPipeError:
        # Python flushes once more as it exits, which would fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _READER_GONE
    except ExperimentError as error:
        print(f"jaxminimax: {error}", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        print("jaxminimax: interrupted. Run again without --overwrite to resume.", file=sys.stderr)
        return _INTERRUPTED
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("jaxminimax", description="Run batched minimax experiments.")
    parser.add_argument("--version", action="version", version=f"jaxminimax {jm.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    running = commands.add_parser("run", help="run a config, or resume it")
    running.add_argument("config", help="a TOML file")
    running.add_argument("-o", "--output", help="the results folder (default: results/NAME)")
    running.add_argument("--overwrite", action="store_true", help="replace the folder's results")
    running.add_argument("-q", "--quiet", action="store_true", help="report no progress")
    commands.add_parser("list", help="show the families and the solvers")
    showing = commands.add_parser("show", help="print the table of stored results")
    showing.add_argument("folder", help="a results folder")
    return parser


def _listing() -> str:
    return "\n".join(
        [
            "Families, with their parameters:",
            *(_entry(name, family, skip=1) for name, family in jm.problems.FAMILIES.items()),
            "  module:function",
            "      Your own function(seed, **parameters), which returns a jm.problems.Instance.",
            "",
            "Solvers, with their constants:",
            *(_entry(name, find_solver(name)) for name in SOLVERS),
        ]
    )


def _entry(name: str, function: Callable[..., Any], skip: int = 0) -> str:
    parameters = [
        key if parameter.default in (None, parameter.empty) else f"{key}={parameter.default!r}"
        for key, parameter in keywords(function, skip).items()
    ]
    summary = (inspect.getdoc(function) or "").partition("\n")[0]
    return f"  {name}  {', '.join(parameters)}".rstrip() + f"\n      {summary}"
