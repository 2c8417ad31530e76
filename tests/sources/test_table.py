import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch

import mogtorch as mt
from tests.samples import same_fit, untidy

WHOLE = [None, *np.round(untidy(2, 199)).astype(int).tolist()]
COLUMNS = {"a": untidy(4, 200), "b": WHOLE}


@pytest.mark.parametrize(
    "make",
    [
        dict,
        pd.DataFrame,
        lambda columns: pd.DataFrame(columns).convert_dtypes(),
        lambda columns: pd.DataFrame(columns).convert_dtypes(dtype_backend="pyarrow"),
        lambda columns: pd.DataFrame(columns).to_records(index=False),
        pl.DataFrame,
        pa.table,
        pa.RecordBatch.from_pydict,
        lambda columns: columns | {"a": torch.tensor(columns["a"])},
        lambda columns: columns | {"b": [x and Decimal(x) for x in WHOLE]},
    ],
)
def test_every_table_gives_the_same_fit(make):
    fit = mt.fit(make(COLUMNS))
    assert fit.names == ("a", "b")
    for name, column in COLUMNS.items():
        same_fit(fit[name], mt.fit(np.array(column, float)))


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table, dict])
def test_text_and_dates_are_reported_and_flags_are_numbers(make):
    day = datetime.datetime(2020, 1, 1)
    table = make({"city": ["1", "2"] * 10, "day": [day] * 20, "flag": [True, False] * 10})
    with pytest.warns(mt.FitWarning, match="not numeric: 'city', 'day'"):
        fit = mt.fit(table)
    assert fit.status.tolist() == ["invalid", "invalid", "ok"]
    assert fit["flag"].atoms.values.tolist() == [0, 1]


def test_a_series_keeps_its_name():
    for series in (pd.Series(untidy(0), name="rain"), pl.Series("rain", untidy(0))):
        fit = mt.fit(series)
        assert (fit.names, fit.batch_shape) == (("rain",), ())


def test_weights_by_row_by_cell_or_by_name():
    x, weights = untidy(0), np.random.default_rng(0).integers(0, 3, 600)
    expected = mt.fit(np.repeat(x, weights))
    table = {"a": x + 1, "b": x}
    for given in (weights, np.stack([0 * weights + 1, weights], 1), {"b": weights}):
        same_fit(mt.fit(table, weights=given)["b"], expected)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (3.0, "single number"),
        (["1", "x"], "must hold real numbers"),
        ("absent.csv", "No such file"),
        ([1j, 2j], "must hold real numbers"),
        ([[1, 2], [3]], "differ in length"),
        ({}, "no variables"),
        ({"a": 1.0}, "column 'a' must be a one-dimensional"),
        ({"a": np.ones((3, 2))}, "column 'a' must be a one-dimensional"),
        (pd.DataFrame(np.eye(2), columns=["a", "a"]), "more than one column is named 'a'"),
    ],
)
def test_a_wrong_source(source, message):
    with pytest.raises(mt.InputError, match=message):
        mt.fit(source)
