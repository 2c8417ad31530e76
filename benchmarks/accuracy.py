"""Held-out log score on real columns against two peers, and how often a fit's moments are off."""

import contextlib
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

import mogtorch as mt
from benchmarks import peers
from benchmarks.timing import arguments
from benchmarks.workloads import all_real_columns, real_columns

# A column counts as lost when it scores this many nats below the peer.
LOSS = 0.02
ANY_SIGN = (
    stats.norm,
    stats.t,
    stats.logistic,
    stats.laplace,
    stats.skewnorm,
    stats.gumbel_r,
    stats.uniform,
    stats.expon,
)
# These start at 0, and are tried on positive values.
POSITIVE = stats.lognorm, stats.gamma, stats.weibull_min, stats.fisk, stats.invgauss


def halves(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return x[: len(x) // 2], x[len(x) // 2 :]


def log_score(cdf: Callable[[np.ndarray], np.ndarray], x: np.ndarray, half: bool = True) -> float:
    """The mean log probability of one step around each value of the second half, or of all."""
    step = max(np.diff(np.unique(x)).min(), 1e-4 * np.ptp(np.percentile(x, [10, 90])))
    held_out = halves(x)[1] if half else x
    mass = np.asarray(cdf(held_out + step / 2) - cdf(held_out - step / 2))
    return np.log(mass.clip(0) + 1e-3 * step / (np.ptp(x) + step)).mean()


def sklearn_cdf(transformer: Any, model: Any) -> Callable[[np.ndarray], np.ndarray]:
    def cdf(values: np.ndarray) -> np.ndarray:
        inside = values.clip(1e-300) if transformer.method == "box-cox" else values
        with np.errstate(over="ignore"):
            y = transformer.transform(inside[:, None])
        stds = model.covariances_[:, 0, 0] ** 0.5
        return stats.norm.cdf(y, model.means_[:, 0], stds) @ model.weights_

    return cdf


def sklearn_score(x: np.ndarray) -> float:
    method = "box-cox" if x.min() > 0 else "yeo-johnson"
    return log_score(sklearn_cdf(*peers.sklearn_model(halves(x)[0], method)), x)


def scipy_score(x: np.ndarray) -> float:
    """The best by BIC of SciPy's usual families, each by maximum likelihood."""
    training, models = halves(x)[0], []
    families = [(family, {}) for family in ANY_SIGN]
    families += [(family, {"floc": 0}) for family in POSITIVE if training.min() > 0]
    for family, fixed in families:
        with warnings.catch_warnings(), contextlib.suppress(stats.FitError, ValueError):
            warnings.simplefilter("ignore")
            parameters = family.fit(training, **fixed)
            model, free = family(*parameters), len(parameters) - len(fixed)
            bic = free * np.log(len(training)) - 2 * model.logpdf(training).sum()
            models += [(bic, model)] * bool(np.isfinite(bic))
    return log_score(min(models, key=lambda pair: pair[0])[1].cdf, x)


def scores(columns: dict[str, np.ndarray], **options: Any) -> tuple[mt.Fit, np.ndarray]:
    fit = mt.fit({name: halves(x)[0] for name, x in columns.items()}, **options).to("cpu")
    return fit, np.array([log_score(fit[name].distribution.cdf, x) for name, x in columns.items()])


def figures(gains: np.ndarray) -> str:
    return (
        f"mean {gains.mean():6.3f}  median {np.median(gains):6.3f}  "
        f"better {(gains > LOSS).mean():5.1%}  worse {(gains < -LOSS).mean():5.1%}"
    )


def report(seed: int, worst: int, options: dict[str, Any]) -> dict[str, np.ndarray]:
    """Each comparison's gains, in nats for each column."""
    columns = real_columns(seed)
    (fit, ours), smooth = scores(columns, **options), scores(columns, atoms=False, **options)[1]
    plain, gains = (fit.atoms.probs.sum(1) == 0).numpy(), {}
    for peer, score in ("scikit-learn", sklearn_score), ("SciPy", scipy_score):
        theirs = np.array(peers.on_all_cores(score, columns.values()))
        gains[peer], gains[f"{peer}, atoms=False"] = ours - theirs, smooth - theirs
        gains[f"{peer}, columns with no atom"] = gains[peer][plain]
    gap = (fit.cross_entropy - scores(columns, exact=True, **options)[0].cross_entropy).abs()
    print(f"shuffle {seed}, scikit-learn: {figures(gains['scikit-learn'])}")
    print(f"  {(gap > 1e-4).sum()} are over 1e-4 from exact=True, by up to {gap.max():.1e}")
    for at in gains["scikit-learn"].argsort()[:worst].tolist():
        print(
            f"  {gains['scikit-learn'][at]:7.3f}  {fit[at].summary().to_string().splitlines()[1]}"
        )
    return gains


def census(columns: dict[str, np.ndarray], **options: Any) -> dict[str, int]:
    """How many fits of whole columns are off in each way, and how many carry each note."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mt.FitWarning)
        fit = mt.fit(columns, **options).to("cpu")
    mean, std, n, least = np.array(
        [(x.mean(), x.std(), len(x), x.min()) for x in columns.values()]
    ).T
    fitted_mean, variance = (own.numpy() for own in fit.distribution.mean_and_variance())
    off_mean = ~(abs(fitted_mean - mean) <= std * np.maximum(0.02, n**-0.5))
    off_std = ~(abs(np.log(variance**0.5 / std)) <= np.log(2))
    noted = np.array([bool(notes) for notes in fit.notes])
    negative = (least >= 0) & (fit.distribution.cdf(-1e-300).numpy() > 1e-4)
    counts = {
        "columns": len(columns),
        "mean off": off_mean.sum(),
        "std off": off_std.sum(),
        "off with no note": ((off_mean | off_std) & ~noted).sum(),
        "mass below 0": negative.sum(),
        "any note": noted.sum(),
    }
    return counts | Counter(str(note) for notes in fit.notes for note in notes)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2, 3, 4])
    parser.add_argument("--worst", type=int, default=0, help="list this many losing columns")
    parser.add_argument("--joint", action="store_true", help="search the power with the mixture")
    given = parser.parse_args()
    options = {"device": given.device}
    options |= {"power": "joint", "power_range": (0, 3)} if given.joint else {}
    shuffles = [report(seed, given.worst, options) for seed in given.seeds]
    print("\nGains over all the shuffles")
    for name in shuffles[0]:
        print(f"{name:38}{figures(np.concatenate([gains[name] for gains in shuffles]))}")
    print("\nWhole columns")
    for name, count in census(all_real_columns(), **options).items():
        print(f"{name:18}{count:6,}")


if __name__ == "__main__":
    main()
