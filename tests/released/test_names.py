"""Each module that has moved is one that a stored pickle names, and is found under that name."""

import importlib
import zipfile
from pathlib import Path

import pytest

from kiest.compatibility import MOVED_MODULES


@pytest.mark.parametrize(("old", "new"), MOVED_MODULES.items())
def test_a_moved_module_is_imported_by_its_old_name(old, new):
    assert importlib.import_module(old) is importlib.import_module(new)


def test_no_alias_is_kept_for_old_programs_alone():
    stored = b""
    for path in Path(__file__).parent.glob("*.zip"):
        with zipfile.ZipFile(path) as archive:
            stored += b"".join(map(archive.read, archive.namelist()))
    unnamed = {old for old in MOVED_MODULES if old.encode() not in stored}
    # A pickle of the stretches that BurstRemover returns names this one.
    assert unnamed == {"kiest.data.rasters.subjects"}
