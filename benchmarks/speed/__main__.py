"""Print the ratios to other libraries, and the time and memory of large fits."""

import argparse
import os
import platform
import warnings
from importlib.metadata import version

from benchmarks.speed import costs, history, large, page, ratios, reading, search, synapses

SECTIONS = {
    "dense": ratios.dense,
    "retina": ratios.retina,
    "history": history.history,
    "reflection": ratios.reflection,
    "async": ratios.asynchronous,
    "em": ratios.em_round,
    "search": search.search,
    "cv": ratios.cross_validation,
    "potts": ratios.potts,
    "synapses": synapses.beside_tspe,
    "probe": synapses.one_probe,
    "probes": synapses.several_probes,
    "edges": large.edges,
    "command": large.command,
    "5000": large.five_thousand,
    "page": page.opening,
    "refusals": large.refusals,
    "reading": reading.beside_pandas,
    "growth": reading.growth,
    "memory": costs.memory,
    "scaling": costs.scaling,
    "startup": costs.startup,
}
QUICK = ["refusals", "growth"]

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.speed", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"some of {', '.join(SECTIONS)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="run only the briefest sections")
    arguments = parser.parse_args()
    chosen = arguments.sections or (QUICK if arguments.quick else list(SECTIONS))
    if unknown := set(chosen) - SECTIONS.keys():
        parser.error(f"there is no section {unknown.pop()}")
    warnings.simplefilter("ignore")
    os.environ["PYTHONWARNINGS"] = "ignore"  # For the peers' worker processes.
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba", "scikit-learn"))
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, {libraries}")
    for name in chosen:
        print(f"\n{name}: {SECTIONS[name].__doc__}")
        SECTIONS[name]()
