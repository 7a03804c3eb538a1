"""What each class stores is pinned, so that it cannot change without a migration."""

import json
from dataclasses import fields
from inspect import signature
from pathlib import Path

from kiest.estimators.migrations import STATE_VERSION
from kiest.io.storage import storable
from kiest.runtime.state import Stateful


def layout():
    estimators = {
        name: " ".join(sorted({*signature(kind).parameters, *kind._state_names()}))
        for name, kind in storable.estimator_classes().items()
        if issubclass(kind, Stateful)
    }
    return estimators | {
        name: " ".join(field.name for field in fields(kind))
        for name, kind in storable.value_classes().items()
        if name != "Value"
    }


def test_the_layout_is_that_of_its_version():
    pinned = json.loads(Path(__file__).with_name("layout.json").read_text())
    assert pinned.pop("version") == STATE_VERSION
    assert layout() == pinned, "Add a migration for whatever is not new, then update layout.json."
