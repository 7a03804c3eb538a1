"""Optional dependencies."""

import importlib
import sys
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import ``module``, or say which of kiest's extras provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which comes with kiest's '{extra}' extra: "
            f'run pip install ".[{extra}]" in the kiest folder.'
        ) from error


def is_instance(value: object, module: str, name: str) -> bool:
    """Test for a class of another package without importing that package."""
    kind = getattr(sys.modules.get(module), name, None)
    return kind is not None and isinstance(value, kind)


def is_frame(value: object) -> bool:
    """Test for a pandas ``DataFrame``."""
    return is_instance(value, "pandas", "DataFrame")
