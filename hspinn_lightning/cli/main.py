"""Choosing the command, and turning what goes wrong into a message and an exit status."""

import argparse
import gc
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType
from typing import NoReturn

from hspinn_lightning.errors import InputError

PROGRAM = "python -m hspinn_lightning"

# Name -> (module of hspinn_lightning.cli, summary). A module is imported only when its command runs.
COMMANDS = {
    "fit": ("commands", "Solve a problem, or resume a run from its checkpoint."),
    "check": ("commands", "Show how a problem is understood, without training."),
    "test": ("commands", "Measure the residuals and errors of a checkpoint."),
    "predict": ("prediction", "Write the solution on a grid or at given points, as CSV, NPZ or VTU."),
}

_EXAMPLES = f"""examples:
  {PROGRAM} fit --data Poisson
  {PROGRAM} check --config problem.yaml
  {PROGRAM} fit --config problem.yaml
  {PROGRAM} predict --ckpt_path lightning_logs/version_0 --output solution.csv

COMMAND --help explains the settings of a command."""


class PlainParser(argparse.ArgumentParser):
    """A parser that complains in a line, with no list of its options."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    arguments = sys.argv[1:] if arguments is None else arguments
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a terminal may have no π
    try:
        command = _parser().parse_args(arguments[:1] or ["--help"]).command
        module = _imported(f"hspinn_lightning.cli.{COMMANDS[command][0]}")
        return getattr(module, command)(list(arguments[1:]))
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except BrokenPipeError:  # as in --help | head
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
    except SystemExit as exit:  # Lightning answers Ctrl-C with status 1
        if isinstance(exit.__context__, KeyboardInterrupt):
            return 130
        raise


def _imported(name: str) -> ModuleType:
    """The module, with all that it imports out of the garbage collector's sight: each search costs 0.2 s."""
    if name not in sys.modules and gc.isenabled():
        gc.disable()
        try:
            import_module(name)
        finally:
            gc.freeze()
            gc.enable()
    return import_module(name)


def _parser() -> PlainParser:
    parser = PlainParser(
        prog=PROGRAM,
        description="Solve partial differential equations with hard-soft physics-informed neural networks.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    commands = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND", required=True)
    for name, (_, summary) in COMMANDS.items():
        commands.add_parser(name, help=summary)
    return parser
