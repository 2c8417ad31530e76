"""Held-out log score on real columns, against scikit-learn."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

import mogtorch as mt
from benchmarks import peers
from benchmarks.timing import arguments
from benchmarks.workloads import real_columns

# A column counts as lost when it scores this many nats below the peer.
LOSS = 0.02


def halves(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return x[: len(x) // 2], x[len(x) // 2 :]


def log_score(cdf: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> float:
    """The mean log probability of one step around each value of the second half."""
    step = max(np.diff(np.unique(x)).min(), 1e-4 * np.ptp(np.percentile(x, [10, 90])))
    held_out = halves(x)[1]
    mass = np.asarray(cdf(held_out + step / 2) - cdf(held_out - step / 2))
    return np.log(mass.clip(0) + 1e-3 * step / (np.ptp(x) + step)).mean()


def sklearn_score(x: np.ndarray) -> float:
    positive = x.min() > 0
    transformer, model = peers.sklearn_model(halves(x)[0], "box-cox" if positive else "yeo-johnson")

    def cdf(values: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            y = transformer.transform((values.clip(1e-300) if positive else values)[:, None])
        return (
            stats.norm.cdf(y, model.means_[:, 0], model.covariances_[:, 0, 0] ** 0.5)
            @ model.weights_
        )

    return log_score(cdf, x)


def report(seed: int, worst: int, options: dict[str, Any]) -> None:
    columns = real_columns(seed)
    training = {name: halves(x)[0] for name, x in columns.items()}
    fit = mt.fit(training, **options).to("cpu")
    ours = [log_score(fit[name].distribution.cdf, x) for name, x in columns.items()]
    gains = np.array(ours) - peers.on_all_cores(sklearn_score, columns.values())
    pairs = zip(fit.distribution.mean.tolist(), training.values(), strict=True)
    drift = np.max([abs(mean - x.mean()) / x.std() for mean, x in pairs])
    gap = (fit.cross_entropy - mt.fit(training, exact=True, **options).cross_entropy.cpu()).abs()
    print(
        f"{seed:4}{gains.mean():11.3f}{np.median(gains):13.3f}{(gains > LOSS).mean():8.1%}"
        f"{(gains < -LOSS).mean():8.1%}{drift:12.2f}{int((gap > 1e-4).sum()):11}{gap.max():13.1e}"
    )
    for at in gains.argsort()[:worst]:
        one = fit[int(at)]
        print(
            f"    {gains[at]:7.3f}  {fit.names[at]}: n {one.count:.0f}, size {one.size}, "
            f"power {one.power:.2f}, atoms {one.atoms.values.numel()}"
        )


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2, 3, 4])
    parser.add_argument("--worst", type=int, default=0, help="list this many losing columns")
    parser.add_argument("--joint", action="store_true", help="search the power with the mixture")
    options = parser.parse_args()
    print("seed  mean gain  median gain  better   worse  mean drift  off exact  largest gap")
    for seed in options.seeds:
        joint = {"power": "joint", "power_range": (0, 3)} if options.joint else {}
        report(seed, options.worst, {"device": options.device, **joint})


if __name__ == "__main__":
    main()
