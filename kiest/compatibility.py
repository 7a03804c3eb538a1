"""The modules that stored pickles name, and that have since moved."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

# Each module that has moved, with the place where it is now.
MOVED_MODULES = {
    "kiest.data.events": "kiest.validation.events",
    "kiest.data.moments": "kiest.models.moments",
    "kiest.data.row_labels": "kiest.data.rows",
    "kiest.data.spike_trains": "kiest.validation.spikes.trains",
    "kiest.data.rasters": "kiest.data",
    "kiest.data.rasters.events": "kiest.validation.events",
    "kiest.data.rasters.moments": "kiest.models.moments",
    "kiest.data.rasters.row_labels": "kiest.data.rows",
    "kiest.data.rasters.subjects": "kiest.data.subjects",
    "kiest.data.spikes": "kiest.validation.spikes",
    "kiest.data.spikes.trains": "kiest.validation.spikes.trains",
    "kiest.preprocessing.spike_trains": "kiest.validation.spikes.trains",
    "kiest.solvers.synapses.backgrounds": "kiest.estimators.retired",
    "kiest.solvers.synapses.infer": "kiest.estimators.retired",
    "kiest.solvers.synapses.priors": "kiest.estimators.retired",
}


class _MovedModuleImporter:
    """Answers the import of a module's old name with the module itself."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in MOVED_MODULES:
            return None
        return ModuleSpec(name, self)  # type: ignore[arg-type]  # importlib.abc is slow to import.

    def create_module(self, spec: ModuleSpec) -> None:
        """Let Python make an empty module, which ``exec_module`` then replaces."""

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED_MODULES[module.__name__])


def allow_old_imports() -> None:
    """Make the old names importable. Nothing is loaded until one of them is asked for."""
    sys.meta_path.insert(0, _MovedModuleImporter())
