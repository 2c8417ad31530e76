"""`mogtorch fit --dependent` and `mogtorch sample`."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mogtorch as mt
from mogtorch.cli import sample as command
from tests.samples import ROOT, close, q

WEATHER = ROOT / "examples" / "weather.csv"


def test_rows_from_a_dependent_fit_look_like_the_table(run):
    code, out, _ = run("fit", WEATHER, "--dependent", "-o", "fits.json", "--report", "r.html")
    assert code == 0
    assert "Joined by a Gaussian copula of 8 factors." in out
    code, out, _ = run("sample", "fits.json", "-n", 5000, "-o", "rows.csv")
    assert (code, out) == (0, "Wrote 5,000 rows of 9 variables to rows.csv\n")
    rows, table = pd.read_csv("rows.csv"), pd.read_csv(WEATHER).drop(columns="time_hour")
    assert list(rows) == list(table)
    close((rows.mean() - table.mean()) / table.std(), 0, atol=0.06)
    close(*(own.temp.corr(own.dewp, "spearman") for own in (rows, table)), atol=0.04)
    close(*((own.precip == 0).mean() for own in (rows, table)), atol=0.02)
    assert run("fit", WEATHER, "--dependent", "--factors", 2, "-o", "fits.json")[0] == 0
    assert mt.load("fits.json").factors == 2


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("tests/frozen/*fit-v*.json")), ids=lambda x: x.stem
)
def test_any_saved_fit_can_be_sampled(run, path, monkeypatch):
    monkeypatch.setattr(command, "VALUES_AT_ONCE", 100)
    first, same, other = (run("sample", path, "-n", 70, "--seed", seed) for seed in (1, 1, 2))
    assert first == same != other
    rows = pd.read_csv(io.StringIO(first[1]))
    assert (len(rows), tuple(rows)) == (70, mt.load(path).names)


def test_groups_failed_variables_and_names_that_would_run(run):
    with pytest.warns(mt.FitWarning):
        mt.fit({"=1+1": q(30), "none": []}).save("fits.json")
    _, out, err = run("sample", "fits.json", "-n", 1)
    assert out.startswith("'=1+1,none\n")
    assert out.endswith(",\n")
    assert "'none' could not be fitted" in err
    mt.fit_multivariate(np.random.default_rng(0).normal(size=(50, 2, 2))).save("fits.json")
    assert run("sample", "fits.json")[1].startswith("0/0,0/1,1/0,1/1\n")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["sample", "none.json"], "cannot read"),
        (["sample", WEATHER], "not JSON"),
        (["sample", "fits.json", "-o", "fits.json"], "would overwrite"),
        (["sample", "fits.json", "-n", 0], "--rows"),
        (["fit", WEATHER, "--factors", 1], "--dependent"),
        (["fit", WEATHER, "--dependent", "--by", "visib"], "--by"),
    ],
)
def test_wrong_calls(run, arguments, message):
    Path("fits.json").write_text("{}")
    code, _, err = run(*arguments)
    assert code
    assert message in err
