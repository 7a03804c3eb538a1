"""The names that earlier releases used, which their pickles and their manuals still refer to."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

# Each module that has moved, with the place where it is now.
MOVED_MODULES = {
    # Pickles name these.
    "kiest.data.events": "kiest.data.rasters.events",
    "kiest.data.moments": "kiest.data.rasters.moments",
    "kiest.data.row_labels": "kiest.data.rasters.row_labels",
    "kiest.data.spike_trains": "kiest.data.spikes.trains",
    "kiest.preprocessing.spike_trains": "kiest.data.spikes.trains",
    "kiest.solvers.synapses.backgrounds": "kiest.estimators.retired",
    "kiest.solvers.synapses.infer": "kiest.estimators.retired",
    "kiest.solvers.synapses.priors": "kiest.estimators.retired",
    # The manuals name these, or the classes in them.
    "kiest.data.containers": "kiest.data.rasters.containers",
    "kiest.data.design": "kiest.data.rasters.design",
    "kiest.data.door": "kiest.data.rasters.validation",
    "kiest.data.spike_bins": "kiest.data.spikes.bins",
    "kiest.data.trials": "kiest.data.rasters.trials",
    "kiest.solvers.regression.filtered": "kiest.solvers.regression.passes.filtered",
    "kiest.solvers.regression.mixed": "kiest.solvers.regression.passes.mixed",
}


RENAMED_HOOKS = {"_idle": "_ignored_parameters", "_model": "make_model"}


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
    sys.meta_path.append(_MovedModuleImporter())


def adopt_released_hooks(cls: type) -> None:
    """Make an estimator class work that overrides hooks by their names in release 0.2.0."""
    own = vars(cls)
    for old_name, new_name in RENAMED_HOOKS.items():
        if old_name in own:
            setattr(cls, new_name, own[old_name])
    if "_edges" in own:
        # That hook had no pool_lags, and tested each lag by itself.
        def test_edges(self: object, data: object, query: object) -> object:
            return own["_edges"](self, data, vars(query)["self_couplings"])

        setattr(cls, "test_edges", test_edges)  # noqa: B010
