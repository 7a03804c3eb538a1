"""Positions and cell types are matched to the units from any container, also once stored."""

from types import MappingProxyType

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from sklearn.preprocessing import FunctionTransformer

from kiest.io import load_model, save_model
from kiest.validation.spikes.unit_facts import read_cell_types, read_positions

LABELS = [3, 5, 8]
PLACES = np.array([[0.5, 20], [np.nan, np.nan], [16, 40]])
COLUMNS = {"x": [16, 0.5, 1], "y": [40, 20, 1]}  # For the units 8, 3 and 99.
POSITIONS = {
    "int keys": {8: (16, 40), 3: np.array([0.5, 20]), 99: "ignored"},
    "text keys": {"8": [16, 40], "3": [0.5, 20], "5": None},
    "proxy": MappingProxyType({np.int64(8): [16, 40], 3: [0.5, 20], 5: [1, np.nan]}),
    "series": pd.Series({8: (16, 40), 3: (0.5, 20), 5: np.nan}),
    "index": pd.DataFrame(COLUMNS, index=[8, 3, 99]),
    "column": pd.DataFrame(COLUMNS | {"cluster_id": [8, 3, 99]}),
    "text column": pd.DataFrame({"Unit": ["8", "3", "99"]} | COLUMNS),
    "nullable": pd.DataFrame(PLACES).assign(id=LABELS).convert_dtypes(),
    "polars": pl.DataFrame({"unit": [8, 3, 99]} | COLUMNS, strict=False),
    "array": PLACES,
    "masked": np.ma.array(np.nan_to_num(PLACES), mask=np.isnan(PLACES)),
    "list": [(0.5, 20), None, (16, 40)],
}
WORDS = ["excitatory", None, "inhibitory"]
CELL_TYPES = {
    "mapping": {"8": "inhibitory", 3: " Excitatory", 99: "glia"},
    "series": pd.Series(WORDS, LABELS),
    "nullable": pd.Series(WORDS, LABELS, "string"),
    "categories": pd.Series(WORDS, LABELS, "category"),
    "index": pd.DataFrame({"label": WORDS}, LABELS),
    "column": pd.DataFrame({"label": WORDS, "unit": LABELS}),
    "polars": pl.DataFrame({"id": LABELS, "type": WORDS}),
    "polars series": pl.Series(WORDS),
    "array": np.array(["excitatory", "", "inhibitory"]),
    "list": ["excitatory", "unknown", "inhibitory"],
    "nan": ("excitatory", np.nan, "inhibitory"),
}


def stored(value, folder):
    """Return what a parameter of an estimator is after saving and loading."""
    save_model(FunctionTransformer(kw_args={"value": value}), folder / "model.npz")
    return load_model(folder / "model.npz").kw_args["value"]


@pytest.mark.parametrize("name", POSITIONS)
def test_positions_in_any_container(name, tmp_path):
    for positions in POSITIONS[name], stored(POSITIONS[name], tmp_path):
        assert_array_equal(read_positions(positions, LABELS), PLACES, strict=True)


@pytest.mark.parametrize("name", CELL_TYPES)
def test_cell_types_in_any_container(name, tmp_path):
    for cell_types in CELL_TYPES[name], stored(CELL_TYPES[name], tmp_path):
        assert_array_equal(read_cell_types(cell_types, LABELS), np.int8([1, 0, -1]), strict=True)


@pytest.mark.parametrize(
    "depths",
    [[1, 2], np.array([1, 2]), {"b": np.float32(2), "a": 1}, pd.Series([1, 2], list("ab"))],
)
def test_a_number_is_one_coordinate(depths):
    assert read_positions(depths, np.array(["a", "b"])).tolist() == [[1], [2]]


def test_a_default_index_serves_for_numbered_units_even_if_some_were_dropped():
    assert read_positions(pd.Series([10, 20, 30]), [2, 0]).tolist() == [[30], [10]]


@pytest.mark.parametrize(
    ("positions", "message"),
    [
        ({"a": 1}, "No label in positions .* It has a, and the units are 3, 5, 8"),
        ({}, "No label"),
        (np.zeros((2, 3)), "2 entries, but there are 3 units"),
        (np.zeros((3, 4)), "4 coordinates"),
        (np.zeros((3, 2, 2)), "finite numbers"),
        ({3: 1, 5: (1, 2)}, "1 coordinate.* and 2 for others"),
        ({3: (1, np.inf)}, "inf for unit 3"),
        ({3: "12"}, "'12' for unit 3"),
        ({3: 1, "3": 2}, "two entries"),
        ({3: np.nan}, "only missing"),
        ("abc", "got a str"),
        (pd.DataFrame(PLACES), "indexed by 0, 1, 2"),
        (pl.DataFrame({"x": [1, 2, 3]}), "column of labels"),
    ],
)
def test_bad_positions(positions, message):
    with pytest.raises(ValueError, match=message):
        read_positions(positions, LABELS)


@pytest.mark.parametrize(
    ("cell_types", "message"),
    [
        ({3: "pyramidal"}, "'pyramidal' for unit 3.*'excitatory', 'inhibitory' and 'unknown'"),
        ([1, 0, -1], "The types are"),
        (["excitatory"], "1 entries"),
        ({4: "excitatory"}, "No label in cell_types"),
        (pd.DataFrame({"unit": LABELS, "type": WORDS, "rate": 1}), "2 values"),
    ],
)
def test_bad_cell_types(cell_types, message):
    with pytest.raises(ValueError, match=message):
        read_cell_types(cell_types, LABELS)
