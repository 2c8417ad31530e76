import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse

import mogtorch as mt
from mogtorch.sources import table as tables
from tests.samples import close, same_fit

RNG = np.random.default_rng(0)
DENSE = np.c_[
    RNG.poisson(0.2, 400),
    RNG.lognormal(size=400) * (RNG.random(400) < 0.3),
    RNG.normal(size=400),
    RNG.normal(size=400) * (RNG.random(400) < 0.5),
]
DENSE[3, 3] = np.nan
pytestmark = pytest.mark.filterwarnings(
    "ignore:Sparse .* tensor support is in beta", "ignore:Sparse invariant"
)
FORMS = {
    "csr": sparse.csr_matrix,
    "csc": sparse.csc_array,
    "coo": sparse.coo_array,
    "lil": sparse.lil_matrix,
    "torch coo": lambda x: torch.tensor(x).to_sparse(),
    "torch csr": lambda x: torch.tensor(x).to_sparse_csr(),
    "torch csc": lambda x: torch.tensor(x).to_sparse_csc(),
    "pandas": lambda x: pd.DataFrame(x).astype(pd.SparseDtype(float, 0)),
}


def same_fits(one, other):
    assert (one.names, one.notes) == (other.names, other.notes)
    close(one.count, other.count, rtol=1e-12)
    for ours, theirs in zip(one, other, strict=True):
        same_fit(ours, theirs)


@pytest.mark.parametrize("form", FORMS)
def test_a_sparse_fit_is_the_dense_one_and_nothing_is_expanded(form, monkeypatch):
    expected = mt.fit(DENSE)
    loss = mt.cross_entropy(DENSE, expected)
    monkeypatch.delattr(tables.Table, "rows")
    same_fits(mt.fit(FORMS[form](DENSE)), expected)
    close(mt.cross_entropy(FORMS[form](DENSE), expected), loss, rtol=1e-12)


@pytest.mark.parametrize("weights", [RNG.integers(0, 4, 400), RNG.random(400), DENSE[:, 1] * 0.5])
@pytest.mark.parametrize("weight_type", [None, "relative"])
def test_weights(weights, weight_type):
    options = {"weights": weights, "weight_type": weight_type}
    same_fits(mt.fit(sparse.csr_array(DENSE), **options), mt.fit(DENSE, **options))


def test_blocks_checkpoints_and_joint_fits(tmp_path):
    matrix, expected = sparse.csr_array(DENSE), mt.fit(DENSE)
    for memory in (1e4, 3e4):
        same_fits(mt.fit(matrix, memory=memory, checkpoint=tmp_path / str(memory)), expected)
    with pytest.raises(mt.InputError, match="data has changed"):
        mt.fit(2 * matrix, checkpoint=tmp_path / str(3e4))
    with pytest.warns(mt.FitWarning, match="fit_copula"):
        close(mt.fit_multivariate(matrix[:, 2:]).path, mt.fit_multivariate(DENSE[:, 2:]).path)


def test_repeated_and_stored_zero_entries_and_empty_columns():
    matrix = sparse.csc_array(([1.0, 2, 0, 5], [0, 0, 1, 2], [0, 4, 4]), (5, 2))
    with pytest.warns(mt.FitWarning, match="constant: '1'"):
        fit = mt.fit(matrix, atoms=[0, 3, 5])
    close(fit.atoms.probs, [[0.6, 0.2, 0.2], [1, 0, 0]])
    assert matrix.data.tolist() == [1, 2, 0, 5]


def test_dtypes_shapes_and_refusals():
    single = torch.tensor(DENSE, dtype=torch.float32)
    assert mt.fit(single.to_sparse()).ks.dtype == torch.float32
    same_fit(mt.fit(torch.tensor(DENSE[:, 1]).to_sparse()), mt.fit(DENSE[:, 1]))
    for source, options, message in (
        (single.to_sparse().requires_grad_(), {}, "no gradients"),
        (single[None].to_sparse(), {}, "shape"),
        (sparse.csr_array(DENSE * 1j), {}, "real numbers"),
        (sparse.csr_array(DENSE), {"weights": DENSE}, "weights has shape"),
    ):
        with pytest.raises(mt.InputError, match=message):
            mt.fit(source, **options)


def test_a_sparse_column_in_a_dict_is_refused():
    with pytest.raises(mt.InputError, match="column 'a' is sparse"):
        mt.fit({"a": sparse.csr_matrix(np.eye(30))[:, 0]})
