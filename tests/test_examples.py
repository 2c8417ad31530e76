import runpy

import matplotlib
import torch
from matplotlib import pyplot

from tests.samples import ROOT

matplotlib.use("Agg")


def main_of(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"]


def test_the_papers_figures(tmp_path):
    main_of("paper_figures")(str(tmp_path / "figures.png"))
    titles = [ax.get_title() for ax in pyplot.gcf().axes]
    pyplot.close("all")
    assert [title[-6:] for title in titles] == ["0.0028", "0.0144", "0.0833", "0.1006", "0.0269"]
    assert (tmp_path / "figures.png").stat().st_size > 10_000


def test_the_wildcatters_story(capsys):
    slope, difference = main_of("wildcatter")()
    assert abs(slope - difference) < 0.01 * abs(difference)
    assert "-> drill" in capsys.readouterr().out


def test_dependence_mends_the_tail_of_a_sum():
    below = {name: shares[1] for name, shares in main_of("dependent_tails")().items()}
    assert below["independent"] > 0.12 > below["selector tree"]
    assert abs(below["common selector"] - 0.05) < 0.02
    assert abs(below["copula"] - 0.05) < 0.02


def test_a_network_trains_nearly_to_the_best_fit():
    with torch.random.fork_rng():
        assert 0 <= main_of("train_through_losses")() < 0.003
