import json
import os
import random

import numpy as np
import pytest
import torch
from scipy import stats

import mogtorch as mt
from tests.samples import ROOT, close, untidy

FROZEN = ROOT / "tests" / "frozen" / "fit-v1.json"


def everything(fit):
    d = fit.distribution
    own = fit.size, fit.count, fit.power, fit.cross_entropy, fit.path, fit.outside, *fit.atoms
    return (
        *own,
        fit.relative_entropy,
        fit.ks,
        fit.bic,
        *fit.assessed,
        fit.mixture.weights,
        fit.mixture.means,
        fit.mixture.stds,
        d.icdf(0.9),
        d.mean,
    )


@pytest.mark.filterwarnings("ignore::mogtorch.FitWarning")
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("key", [slice(None), 0, "blank", "flat", [[0, 1], [3, 8]]])
def test_a_fit_loads_back_exactly(tmp_path, dtype, key):
    table = {f'é"\n{seed}': untidy(seed) for seed in range(8)}
    table |= {"flat": [2, 2], "blank": [], "wild": [1, np.inf], "text": ["a"], "die": [1, 6] * 9}
    table |= {"law": stats.cauchy(), "expert": mt.Assessed([1, 2, 5], [0.1, 0.5, 0.9], lower=0)}
    fit = mt.fit(table, dtype=dtype, upper={'é"\n7': 1})[key]
    fit.save(tmp_path / "fit.json")
    loaded = mt.load(tmp_path / "fit.json")
    assert (loaded.names, loaded.status.tolist()) == (fit.names, fit.status.tolist())
    for ours, theirs in zip(everything(fit), everything(loaded), strict=True):
        torch.testing.assert_close(ours, theirs, atol=0, rtol=0, equal_nan=True)
    assert (loaded.notes, repr(loaded)) == (fit.notes, repr(fit))
    json.loads((tmp_path / "fit.json").read_text(), parse_constant=pytest.fail)


def test_version_1_still_opens():
    fit = mt.load(FROZEN)
    assert fit.names == ("signed", "rain", "share", "debt", "flat", "blank")
    assert fit.status.tolist() == ["ok"] * 4 + ["constant", "empty"]
    quantiles = [2.544117055, 7.0954406997, 0.52169953499, -2.416519103, 7, np.nan]
    close(fit.distribution.icdf(0.9), quantiles, rtol=1e-9)
    assert fit.relative_entropy.isnan().all()
    assert (fit.notes, fit.ks.isnan().all()) == ([()] * 6, True)


def test_version_2_still_opens():
    fit = mt.load(FROZEN.with_name("fit-v2.json"))
    assert fit.notes == [("poor_fit", "at_max_size"), ("heavy_tail",), (), ()]
    assert fit.summary().columns["inferred"].tolist()[2:] == ["lower 0, upper 20", ""]
    close(
        fit.distribution.icdf(0.8),
        [7.7674551937, 1.2776069967, 14.072827444, 0.21341707048],
        rtol=1e-9,
    )
    close(fit.ks, [0.13078497797, 0.032177372417, 0.048242763548, 0.039237027032], rtol=1e-9)
    assert fit.modes.isfinite().sum(1).tolist() == [2, 1, 2, 1]


def test_version_1_of_other_sources_still_opens():
    fit = mt.load(FROZEN.with_name("fit-v1-sources.json"))
    assert fit.status.tolist() == ["ok", "ok", "not_converged", "ok"]
    close(
        fit.distribution.icdf(0.9),
        [64.695414148, 3.8795787307, 3.0765337278, -0.20878956828],
        rtol=1e-9,
    )
    close(fit["expert"].assessed.probs, [0, 0.4, 0.7, 0.95])
    close(fit.relative_entropy[1:], [0.0005111, np.inf, np.nan], atol=1e-7)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 99', "version 99"),
        ("mogtorch-fit", "other", "not a saved fit"),
        ("\n]}", "", "cut short"),
        ('"batch_shape": [6]', '"batch_shape": [5]', "batch_shape"),
        ('"stds": [', '"stds": [-', "in variable 'signed'.*positive"),
        ('"weights": [0', '"weights": [1', "sum to 1"),
        ('"means": [', '"means": [1, ', "differ in length"),
        ('"means": [', '"means": [NaN, ', "needs numbers"),
    ],
)
def test_a_damaged_file_is_refused_with_the_cause(tmp_path, old, new, message):
    (tmp_path / "fit.json").write_text(FROZEN.read_text().replace(old, new, 1))
    with pytest.raises(mt.InputError, match=f"fit.json: .*{message}"):
        mt.load(tmp_path / "fit.json")


def test_any_damage_gives_our_error_or_a_usable_fit(tmp_path):
    rng, refused = random.Random(0), 0
    for _ in range(300):
        document = json.loads(FROZEN.read_text())
        part = rng.choice([document, *document["variables"]])
        part[rng.choice(list(part))] = rng.choice([None, "x", -1, 10**400, [], [[]], {}, True, [2]])
        (tmp_path / "fit.json").write_text(json.dumps(document))
        try:
            fit = mt.load(tmp_path / "fit.json")
        except mt.InputError:
            refused += 1
        else:
            assert len(fit.summary()) == 6
    assert refused > 200


def test_a_failed_write_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "fit.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(mt.Error, match="No space left"):
        mt.load(FROZEN).save(tmp_path / "fit.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(mt.InputError, match=r"cannot read .*none\.json"):
        mt.load(tmp_path / "none.json")
