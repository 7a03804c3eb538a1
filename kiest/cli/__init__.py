"""The ``kiest`` command."""

import sys
import warnings
from argparse import ArgumentParser
from collections.abc import Sequence
from io import TextIOWrapper
from typing import Any, NoReturn

from kiest import __version__
from kiest.cli import demo, fit, inspect, simulate, synapses
from kiest.cli.reading import with_flags
from kiest.runtime.arguments import check_count


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, TextIOWrapper):  # A redirected stream may have a narrow code page.
            stream.reconfigure(errors="backslashreplace")
    parser = _Parser(prog="kiest", description="Find who drives whom in binary time series.")
    parser.add_argument("--version", action="version", version=f"kiest {__version__}")
    commands = parser.add_subparsers(required=True, metavar="{synapses,fit,inspect,simulate,demo}")
    for module in synapses, fit, inspect, simulate, demo:
        name = module.__name__.rpartition(".")[2]
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_options(command)
        command.set_defaults(run=module.run)
    options = parser.parse_args(arguments)
    said: set[str] = set()

    def say(kind: str, message: Any) -> None:
        line = f"kiest: {kind}: {with_flags(' '.join(str(message).split()), options)}"
        if line not in said:
            print(line, file=sys.stderr)
        said.add(line)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = lambda message, *_: say("warning", message)
        try:
            check_count("--seed", vars(options).get("seed", 0), 0)
            options.run(options)
        except (ValueError, OSError, ImportError, MemoryError, RuntimeError) as error:
            say("error", error)
            return 1
        except KeyboardInterrupt:
            say("error", "interrupted")
            return 130
    return 0
