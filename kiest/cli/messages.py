"""Printing a command's errors and warnings, each as one line with no traceback."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Callable

from kiest.cli.options import as_command, parameters_as_flags


def run_and_report(run: Callable[[Namespace], None], options: Namespace) -> bool:
    """Run a command, or its work on one recording, and say whether that succeeded."""
    printed_lines: set[str] = set()
    recording = getattr(options, "recording", None)

    def report(severity: str, message: object) -> None:
        text = parameters_as_flags(" ".join(str(message).split()), options)
        line = ": ".join(filter(None, ["kiest", severity, recording, text]))
        if line not in printed_lines:
            print(line, file=sys.stderr)
            printed_lines.add(line)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = lambda message, *_: report("warning", message)
        try:
            if getattr(options, "seed", 0) < 0:
                raise ValueError(f"--seed must be at least 0; got {options.seed}.")
            run(options)
        except MemoryError:
            report("error", "the data are too large for the memory that is left.")
        except (ValueError, OSError, ImportError, RuntimeError) as error:
            # A file that is unclear comes with the ways in which it could be read.
            report("error", getattr(error, "problem", error))
            for number, choice in enumerate(getattr(error, "choices", [])):
                command = as_command(vars(error)["paths"], choice)
                print(f"{'or' if number else 'Try'}:\n    {command}", file=sys.stderr)
        except Exception as error:
            if recording is None:
                raise
            report("error", f"{type(error).__name__}: {error}")  # The other recordings go on.
        else:
            return True
    return False
