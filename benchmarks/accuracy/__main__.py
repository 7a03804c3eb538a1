"""Run every benchmark of accuracy, which takes hours. Each module also runs by itself."""

import argparse
import importlib
import pkgutil
import subprocess
import sys
from pathlib import Path

NAMES = [each.name for each in pkgutil.iter_modules([Path(__file__).parent]) if each.name[0] != "_"]
QUICK = [["rivals"]]

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="import all, and run the briefest")
    runs = QUICK if parser.parse_args().quick else [[name] for name in NAMES]
    for name in NAMES:
        importlib.import_module(f"{__package__}.{name}")
    for name, *sections in runs:
        subprocess.run([sys.executable, "-m", f"{__package__}.{name}", *sections], check=True)
