"""Record a release's interface, and pickles of what its users store.

Run it with that release first on the path: `python tests/freeze.py tests/frozen/release-NAME`.
`test_compatibility.py` holds every later version to what it wrote.
"""

import inspect
import json
import pickle
import sys
from pathlib import Path

import joblib
import numpy as np
import typer
from sklearn.pipeline import make_pipeline

import mogtorch as mt
from mogtorch import sklearn
from mogtorch.cli.app import app

# Made-up rows: a skewed column, one with two humps, and one that is often 0.
_RNG = np.random.default_rng(0)
_Z = _RNG.normal(size=(3, 120))
ROWS = np.c_[np.exp(_Z[0]), _Z[0] + _Z[1] / 2 + 6 * (_Z[1] > 0), np.maximum(_Z[2], 0)]
TABLE = dict(zip("abc", ROWS.T, strict=True))
EXAMPLE = Path(__file__).parents[1] / "examples" / "weather.csv"


def stored():
    fit, joint, tree = mt.fit(TABLE), mt.fit_multivariate(ROWS[:, :2]), mt.fit_tree(TABLE)
    assessed = mt.Assessed([55, 66, 98], [0.1, 0.5, 0.9], lower=0)
    return {
        "fit": fit,
        "assessed-fit": mt.fit(assessed),
        "multivariate-fit": joint,
        "tree-fit": tree,
        "distribution": fit.distribution,
        "multivariate-distribution": joint.distribution,
        "tree-distribution": tree.distribution,
        "mixture": fit.to_mixture(),
        "multivariate-mixture": joint.to_mixture(),
        "summary": fit.summary(),
        "density": sklearn.MixtureDensity(criterion=mt.Tradeoff(1, 50)).fit(ROWS),
        "transformer": sklearn.GaussianTransformer(criterion=mt.Within(0.05)).fit(ROWS),
    }


def answers(name, item):
    """Numbers that need the whole of a stored object."""
    if name == "summary":
        return item.columns["mean"]
    if name in ("density", "transformer", "pipeline"):
        return (item.score_samples if name == "density" else item.transform)(ROWS[:5])
    distribution = getattr(item, "distribution", item)
    return distribution.log_prob(ROWS[:5, : 2 if "multivariate" in name else 3]).numpy()


def received():
    """An object of each type that the public calls return."""
    d = mt.Diagram()
    price, x = d.parameter("price", 2.0), d.gaussian("x", 0, 1)
    state, act = d.discrete("state", ["a", "b"], [0.5, 0.5]), d.decision("act", ["go", "stop"])
    d.value("gain", act.cases([price + x, 0]))
    solution, posterior, found = d.solve(), d.posterior({"act": "go"}), stored()
    return found | {
        "diagram": d,
        "parameter": price,
        "continuous": x,
        "discrete": state,
        "decision": act,
        "solution": solution,
        "policy": solution.policies["act"],
        "risk-profile": solution.risk_profile(),
        "posterior": posterior,
        "probabilities": posterior["state"],
        "tornado": d.tornado(),
        "transform": found["fit"].transform,
        "table": mt.read_table(EXAMPLE, columns=["temp"]),
    }


def parameters(function):
    own = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in own]


def interface():
    """Each public name with its parameters, or with None if it is no function."""
    names = {f"mt.{name}": getattr(mt, name) for name in mt.__all__}
    names |= {f"sklearn.{name}": getattr(sklearn, name) for name in sklearn.__all__}
    found = {
        name: None if inspect.isclass(own) and issubclass(own, Exception) else parameters(own)
        for name, own in names.items()
    }
    for label, item in received().items():
        for name in (name for name in dir(item) if not name.startswith("_")):
            member = inspect.getattr_static(item, name)
            if not inspect.isfunction(member):
                found[f"{label}.{name}"] = None
            elif member.__module__.startswith("mogtorch"):
                found[f"{label}.{name}"] = parameters(member)
    for name, command in typer.main.get_command(app).commands.items():
        flags = (flag for own in command.params for flag in (*own.opts, *own.secondary_opts))
        found |= {f"mogtorch {name} {flag}": None for flag in flags}
    return found


def write_lines(path, entries):
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    folder, items = Path(sys.argv[1]), stored()
    for name, item in items.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(item, protocol=4))
    items["pipeline"] = make_pipeline(sklearn.GaussianTransformer()).fit(ROWS)
    joblib.dump(items["pipeline"], folder / "pipeline.joblib")
    write_lines(folder / "answers.json", {k: answers(k, x).tolist() for k, x in items.items()})
    write_lines(folder / "interface.json", interface())
