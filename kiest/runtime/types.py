"""Type aliases shared by all layers."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# A NumPy array of any dtype and shape.
Array: TypeAlias = NDArray[Any]
# The values that a ``random_state`` argument takes.
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None
