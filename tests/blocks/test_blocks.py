import os
import shutil
import signal
import subprocess
import sys
import time

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import torch
from distributed import LocalCluster

import mogtorch as mt
from mogtorch.blocks import run, tall
from tests.samples import ROOT, close, same_fit, untidy

TABLE = pd.DataFrame({f"v{seed}": untidy(seed) for seed in range(48)})
SMALL = 600 * run.BYTES_PER_VALUE * 4  # four columns to a block


@pytest.fixture(scope="module")
def expected():
    return mt.fit(TABLE)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, cluster.get_client() as own:
        yield own


@pytest.fixture
def parquet(tmp_path):
    TABLE.to_parquet(tmp_path / "t.parquet", row_group_size=250)
    return tmp_path / "t.parquet"


def same_fits(fit, expected):
    assert len(fit) == len(expected)
    for one, other in zip(fit, expected, strict=True):
        same_fit(one, other)


def test_blocks_equal_one_piece(parquet, expected):
    heard = []
    same_fits(mt.fit(parquet, memory=SMALL, progress=lambda *own: heard.append(own)), expected)
    assert heard == [(done, 48) for done in range(4, 49, 4)]
    fit = mt.fit(torch.tensor(TABLE.to_numpy()).view(600, 6, 8), memory=10 * SMALL)
    close(fit.cross_entropy, expected.cross_entropy.view(6, 8), 1e-8)


def test_a_checkpoint_resumes_and_refuses_changes(parquet, tmp_path, expected, monkeypatch):
    def stop(done, total):
        if done > 20:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        mt.fit(parquet, memory=SMALL, checkpoint=tmp_path / "c", progress=stop)
    (tmp_path / "c" / "block-1.npz").write_bytes(b"PK\x03\x04 damaged")
    fitted, original = [], run.fit_samples
    monkeypatch.setattr(
        run, "fit_samples", lambda t, *a: fitted.append(t.names[0]) or original(t, *a)
    )
    same_fits(mt.fit(parquet, checkpoint=tmp_path / "c"), expected)
    assert fitted == [f"v{at}" for at in (4, *range(20, 48, 4))]
    for options, cause in (({"max_size": 3}, "max_size"), ({"upper": 1e9}, "bounds")):
        with pytest.raises(mt.InputError, match=f"option {cause} has changed"):
            mt.fit(parquet, checkpoint=tmp_path / "c", **options)
    TABLE.assign(v3=TABLE.v3 + 1).to_parquet(parquet)
    with pytest.raises(mt.InputError, match="data has changed"):
        mt.fit(parquet, checkpoint=tmp_path / "c")


def test_the_frozen_checkpoint(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "tests" / "frozen" / "checkpoint-v1", tmp_path / "c")
    monkeypatch.delattr(run, "fit_samples")
    fit = mt.fit({"a": [1, 2.5, 4], "b": [-3, 0.5, 1, 1.5]}, checkpoint=tmp_path / "c")
    close(fit.distribution.mean, [2.5, 0], 1e-12)


def test_a_run_that_is_killed_resumes(parquet, tmp_path, expected):
    command = [
        sys.executable,
        "-m",
        "mogtorch",
        "fit",
        parquet,
        "-o",
        "f.json",
        "--checkpoint",
        "c",
    ]
    command += ["--memory", str(SMALL / 2e9)]
    (tmp_path / "f.json").write_text("old")
    with subprocess.Popen(command, cwd=tmp_path) as process:
        while not (tmp_path / "c" / "block-1.npz").exists() and process.poll() is None:
            time.sleep(0.005)
        process.kill()
    first = (tmp_path / "c" / "block-0.npz").stat().st_mtime_ns
    assert (tmp_path / "f.json").read_text() == "old"
    subprocess.run([*command, "--workers", "2"], cwd=tmp_path, check=True)
    same_fits(mt.load(tmp_path / "f.json"), expected)
    assert (tmp_path / "c" / "block-0.npz").stat().st_mtime_ns == first


def test_every_source_on_a_cluster(client, parquet, expected):
    same_fits(mt.fit(parquet, client=client), expected)
    same_fits(mt.fit(TABLE, client=client), expected)
    same_fits(mt.fit(da.from_array(TABLE.to_numpy(), (170, 7))), expected)
    same_fits(mt.fit(dd.read_parquet(parquet, split_row_groups=True), client=client), expected)
    frame = dd.from_pandas(TABLE[["v0"]].assign(w=1 + (TABLE.v1 > 3), word="x"), 3)
    with pytest.warns(mt.FitWarning, match="not numeric: 'word'"):
        fit = mt.fit(frame[["v0", "word"]], weights=frame.w, size=2)
    same_fit(fit["v0"], mt.fit(TABLE.v0, weights=1 + (TABLE.v1 > 3), size=2))
    with pytest.raises(mt.InputError, match="weights must be finite"):
        mt.fit(TABLE, weights=-np.ones(600), client=client)


def test_a_worker_is_killed_in_mid_run(client, parquet, expected):
    pids, killed = list(client.run(os.getpid).values()), []

    def kill(done, total):
        if not killed:
            killed.append(done)
            os.kill(pids[0], signal.SIGKILL)

    same_fits(mt.fit(parquet, client=client, memory=SMALL, progress=kill), expected)
    assert killed == [4]


@pytest.mark.parametrize("weights", [None, "whole", "relative"])
def test_a_tall_table_of_few_values_is_exact(weights):
    x = np.c_[
        untidy(2, 5000), untidy(3, 5000).round(1), untidy(4, 5000).round(2), np.full(5000, np.nan)
    ]
    w = {"whole": np.arange(5000) % 3, "relative": np.linspace(0.1, 1, 5000)}.get(weights)
    with pytest.warns(mt.FitWarning, match="no values"):
        fit, whole = (mt.fit(x, weights=w, memory=own, max_size=3) for own in (1e5, None))
    same_fits(fit[:3], whole[:3])


@pytest.mark.parametrize("on_dask", [False, True])
def test_a_tall_table_is_summarised_in_passes(monkeypatch, on_dask):
    monkeypatch.setattr(tall, "MOST_DISTINCT", 20_000)
    monkeypatch.setattr(tall, "BINS", 8192)
    x = np.stack([untidy(seed, 300_000) for seed in (0, 3, 6)], 1)
    x[:, 0].sort()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(run.cluster, "default_client", lambda: None)
        fit = mt.fit(da.from_array(x, 70_000) if on_dask else x, memory=5e6, max_size=3)
    whole = mt.fit(x, max_size=3)
    assert fit.size.tolist() == whole.size.tolist()
    close(fit.atoms.probs, whole.atoms.probs, 1e-12)
    close(fit.cross_entropy, whole.cross_entropy, 1e-5)
    close(fit.cross_entropy[0], -fit[0].distribution.log_prob(x[:, 0]).mean(), 1e-10)


def test_the_frozen_checkpoint_with_notes(tmp_path, monkeypatch):
    for version in "12":
        shutil.copytree(ROOT / "tests" / "frozen" / f"checkpoint-v{version}", tmp_path / version)
    monkeypatch.delattr(run, "fit_samples")
    x = np.r_[np.arange(200), 1000 + np.arange(200)]
    assert mt.fit(x, max_size=1, checkpoint=tmp_path / "2").notes == ("poor_fit", "at_max_size")
    with pytest.raises(mt.InputError, match="infer_bounds has changed"):
        mt.fit(x, max_size=1, infer_bounds=False, checkpoint=tmp_path / "2")
    table = {"a": [1, 2.5, 4], "b": [-3, 0.5, 1, 1.5]}
    with pytest.raises(mt.InputError, match="weight_type has changed"):
        mt.fit(table, weight_type="relative", checkpoint=tmp_path / "1")
