"""Using optional dependencies without importing them before they are needed."""

import importlib
import sys
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import ``module``, or raise an ``ImportError`` that names the extra which provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}, which comes with kiest's '{extra}' extra: "
            f'run pip install ".[{extra}]" in the kiest folder.'
        ) from error


def is_instance(value: object, module: str, name: str) -> bool:
    """Test whether ``value`` is an instance of the class ``module.name``, without importing it.

    If the module has not been imported yet, no instance of its classes can exist.
    """
    class_ = getattr(sys.modules.get(module), name, None)
    return class_ is not None and isinstance(value, class_)


def is_frame(value: object) -> bool:
    """Test whether ``value`` is a pandas ``DataFrame``."""
    return is_instance(value, "pandas", "DataFrame")


def is_pandas_na(value: object) -> bool:
    """Test whether ``value`` is ``pandas.NA``, the missing value of pandas' nullable types."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and value is pandas.NA
