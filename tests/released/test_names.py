"""Programs that use the names of an earlier release still work."""

import importlib

import numpy as np
import pytest

from kiest import NaiveMeanField
from kiest.compatibility import MOVED_MODULES


@pytest.mark.parametrize(("old", "new"), MOVED_MODULES.items())
def test_a_moved_module_is_imported_by_its_old_name(old, new):
    assert importlib.import_module(old) is importlib.import_module(new)


def test_a_hook_acts_under_its_released_name():
    class Careful(NaiveMeanField):
        def _idle(self):
            return {"binarize": "this class says so"}

    with pytest.warns(UserWarning, match="this class says so"):
        Careful(binarize=0.5).fit(np.random.default_rng(0).random((200, 3)))
