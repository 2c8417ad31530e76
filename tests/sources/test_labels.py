"""Sources and values that carry names: xarray, tables and fits."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import mogtorch as mt
from tests.samples import close, same_fit, untidy

VALUES = np.stack([untidy(seed, 120) for seed in (0, 1, 2, 3, 5, 7)]).reshape(2, 3, 120)
ARRAY = xr.DataArray(
    VALUES, {"city": ["oslo", "rome"], "year": [2020, 2021, 2022]}, ["city", "year", "day"]
)
FRAME = pd.DataFrame({"b": untidy(1, 80), "a": untidy(0, 80), "c": untidy(7, 80)})


@pytest.mark.parametrize("source", [ARRAY, ARRAY.chunk({"day": 50})], ids=["numpy", "dask"])
def test_an_array_is_fitted_along_dim_and_keeps_its_names(source):
    fit = mt.fit(source, dim="day")
    assert (fit.batch_shape, fit.names[:2]) == ((2, 3), ("oslo,2020", "oslo,2021"))
    same_fit(fit["rome,2021"], mt.fit(VALUES[1, 1]))


def test_several_dims_the_default_and_data_sets():
    fit = mt.fit(ARRAY, dim=["year", "day"])
    same_fit(fit["rome"], mt.fit(VALUES[1].ravel()))
    assert mt.fit(ARRAY[0].T).names == ("2020", "2021", "2022")
    assert mt.fit(ARRAY[0, 0].rename("rain")).names == ("rain",)
    both = mt.fit(xr.Dataset({"x": ARRAY[0], "y": ARRAY[0].T + 1}), dim="day")
    close(both["2020,y"].distribution.mean, both["2020,x"].distribution.mean + 1, atol=1e-6)
    assert mt.fit(FRAME.to_xarray()).names == ("b", "a", "c")
    for source, dim in (ARRAY, "hour"), (VALUES, "day"):
        with pytest.raises(mt.InputError, match="dim "):
            mt.fit(source, dim=dim)


def test_labelled_weights_and_bounds_are_matched():
    weights = xr.DataArray(np.linspace(0.5, 2, 120), dims="day")
    lower = xr.DataArray([-99, -50], {"city": ["rome", "oslo"]})
    fit = mt.fit(ARRAY, dim="day", weights=weights, lower=lower)
    same_fit(fit["oslo,2022"], mt.fit(VALUES[0, 2], weights=weights.values, lower=-50))
    assert fit.transform.lower.tolist() == [[-50] * 3, [-99] * 3]
    with pytest.raises(mt.InputError, match="labels"):
        mt.fit(ARRAY, dim="day", lower=lower[:1])


SHUFFLED = FRAME[["c", "b", "a"]].assign(other=1.0)
TABLES = {
    "pandas": SHUFFLED,
    "polars": pl.DataFrame(SHUFFLED.to_dict("list")),
    "arrow": pa.table(SHUFFLED),
    "dict": SHUFFLED.to_dict("list"),
    "records": SHUFFLED.to_records(index=False),
    "xarray": xr.DataArray(SHUFFLED).T,
}


@pytest.mark.parametrize("kind", TABLES)
def test_a_table_of_values_is_matched_by_name(kind):
    fit = mt.fit(FRAME)
    for d in fit.distribution, fit.distribution.to("cpu"), fit.to_mixture():
        for method in d.cdf, d.log_prob, d.sf, d.to_normal:
            close(method(TABLES[kind]), method(FRAME.to_numpy()))


def test_rows_missing_columns_and_fits_without_names():
    d = mt.fit(FRAME).distribution
    close(d.cdf(SHUFFLED.iloc[4]), d.cdf(FRAME.to_numpy()[4]))
    with pytest.raises(mt.InputError, match="no column 'a'"):
        d.cdf(FRAME.rename(columns={"a": "z"}))
    close(mt.fit(FRAME.to_numpy()).distribution.cdf(FRAME), d.cdf(FRAME))
    for own in d, mt.fit(FRAME).to_mixture():
        close(own.expand((80, 3)).cdf(SHUFFLED), own.cdf(FRAME))
    with pytest.raises(mt.InputError, match="not this DataFrame"):
        d.transform(SHUFFLED)
    cube = mt.fit(ARRAY, dim="day").distribution
    close(
        cube.cdf(ARRAY[::-1].transpose("year", "day", "city")), cube.cdf(VALUES.transpose(2, 0, 1))
    )


def test_a_list_or_dict_of_fits():
    fit = mt.fit(FRAME)
    expected = mt.fit(fit)
    listed, named = mt.fit([fit["a"], fit["b"]]), mt.fit({"x": fit["c"], "y": untidy(0)})
    assert (listed.names, named.names) == (("a", "b"), ("x", "y"))
    for own, name in (listed[0], "a"), (listed[1], "b"), (named["x"], "c"):
        same_fit(own, expected[name], 1e-4)


def test_a_fit_that_failed_spoils_no_other():
    with pytest.warns(mt.FitWarning, match="no values: 'e'"):
        fit = mt.fit({"e": [np.nan], "a": FRAME["a"]})
    for source in fit, list(fit), dict(zip(fit.names, fit, strict=True)):
        with pytest.warns(mt.FitWarning, match="no values: 'e'"):
            again = mt.fit(source)
        assert again.status.tolist() == ["empty", "ok"]
        same_fit(again["a"], mt.fit(fit["a"]))
