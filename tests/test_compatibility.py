"""Programs and pickles of each release keep working. `freeze.py` recorded them."""

import json
import pickle
import subprocess
import sys

import joblib
import pytest
from sklearn.exceptions import InconsistentVersionWarning

from tests import freeze
from tests.samples import ROOT, close

FROZEN = ROOT / "tests" / "frozen"
RELEASES = sorted(FROZEN.glob("release-*"))
STORED = sorted([*FROZEN.glob("release-*/*.pickle"), *FROZEN.glob("release-*/*.joblib")])


def load(path):
    return joblib.load(path) if path.suffix == ".joblib" else pickle.loads(path.read_bytes())


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_every_released_name_and_argument_is_still_there(release):
    before, now = json.loads((release / "interface.json").read_text()), freeze.interface()
    assert not before.keys() - now.keys()
    for name, parameters in before.items():
        if parameters is None:
            continue
        positional = [own for own in parameters if own[1].startswith("POSITIONAL")]
        assert now[name][: len(positional)] == positional, name
        assert all(own in now[name] for own in parameters), name
        assert all(own[2] is not None for own in now[name] if own not in parameters), name


@pytest.mark.filterwarnings(f"ignore::sklearn.exceptions.{InconsistentVersionWarning.__name__}")
@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_released_pickle_gives_its_answers(path, tmp_path):
    expected, item = json.loads((path.parent / "answers.json").read_text())[path.stem], load(path)
    for own in item, pickle.loads(pickle.dumps(item)):
        close(freeze.answers(path.stem, own), expected, rtol=1e-12)
        assert repr(own)
    if path.stem.endswith("fit"):
        item.save(tmp_path / "fit.json")
        close(freeze.answers(path.stem, freeze.mt.load(tmp_path / "fit.json")), expected, 1e-12)


@pytest.mark.parametrize("name", ["multivariate-fit", "tree-fit", "density"])
def test_a_pickle_opens_in_a_process_that_has_imported_nothing(name):
    code = "import pickle, sys; print(type(pickle.load(sys.stdin.buffer)).__module__)"
    data = (RELEASES[0] / f"{name}.pickle").read_bytes()
    done = subprocess.run([sys.executable, "-c", code], input=data, capture_output=True, cwd=ROOT)
    assert done.stdout.startswith(b"mogtorch."), done.stderr.decode()
