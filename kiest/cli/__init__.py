"""The ``kiest`` command.

Each subcommand is a module of this package with two functions: ``add_options(parser)`` and
``run(options)``. Only the module of the subcommand that is called gets imported, and this file
imports nothing heavy at the top, so that ``kiest --help`` stays quick.
"""

import atexit
import gc
import sys
from argparse import ArgumentParser
from collections.abc import Sequence
from importlib import import_module
from io import TextIOWrapper
from typing import NoReturn

from kiest import __version__

_COMMANDS = {
    "synapses": "Find the synapses in spike times; write the model, a graph and a report.",
    "fit": "Fit a recording; write the model, its couplings, its edges and a report.",
    "compare": "Test whether the network differs between two recordings or groups.",
    "inspect": "Say what is in a file and how it would be read, without fitting it.",
    "simulate": "Write a simulated recording, with its true couplings.",
    "demo": "Simulate spike times and a binary series, and recover their networks.",
}

_EXIT_SUCCESS = 0
_EXIT_FAILURE = 1
_EXIT_USAGE = 2  # As in argparse.
_EXIT_INTERRUPTED = 130  # As in a shell: 128 plus the number of SIGINT.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


class _Parser(ArgumentParser):
    """A parser that reports a mistake in one line, without the usage text."""

    def error(self, message: str) -> NoReturn:
        self.exit(_EXIT_USAGE, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, TextIOWrapper):
            # The encoding of a redirected stream may lack some of the characters that we print.
            stream.reconfigure(errors="backslashreplace")
    if arguments is None:
        # Looking through the libraries for garbage, as they load and at the end, takes a second.
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)
        arguments = sys.argv[1:]
    called_command = arguments[0] if arguments else None
    options = _build_parser(called_command).parse_args(arguments)
    from kiest.cli.messages import run_and_report

    try:
        return _EXIT_SUCCESS if run_and_report(options.run, options) else _EXIT_FAILURE
    except KeyboardInterrupt:
        print("kiest: error: interrupted", file=sys.stderr)
        return _EXIT_INTERRUPTED


def _build_parser(called_command: str | None) -> ArgumentParser:
    """Return a parser that lists every command, but knows the options of only the one called."""
    parser = _Parser(prog="kiest", description="Find who drives whom in binary time series.")
    parser.add_argument("--version", action="version", version=f"kiest {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="{" + ",".join(_COMMANDS) + "}")
    for name, summary in _COMMANDS.items():
        subparser = subparsers.add_parser(name, help=summary, description=summary)
        if name == called_command:
            module = import_module(f"kiest.cli.{name}")
            module.add_options(subparser)
            subparser.set_defaults(run=module.run)
    return parser
