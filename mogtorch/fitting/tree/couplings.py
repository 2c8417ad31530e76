"""The joint probabilities of two selectors, by EM, with each one's own weights kept."""

import torch
from torch import Tensor

STEPS = 40
# Observations' worth of independence in every table, so that no pair of states is ruled out.
PRIOR = 3.0
# Rounds of scaling rows and columns in each step, and at most at the end.
ROUNDS = 4
LAST_ROUNDS = 5000
MARGIN_TOLERANCE = 1e-12


def fit_couplings(
    ratios: tuple[Tensor, Tensor], margins: tuple[Tensor, Tensor], weights: Tensor
) -> Tensor:
    """`(edges, m, m)`, from the two ends' likelihood ratios, `(edges, n, m)`, and their weights,
    `(edges, m)`. `weights`, `(edges, n)`, count the rows."""
    left, right = ratios
    joint = independent = margins[0].unsqueeze(2) * margins[1].unsqueeze(1)
    for _ in range(STEPS):
        likelihood = (left @ joint.to(left.dtype)).mul_(right).sum(2).clamp_(min=1e-30)
        counts = joint * (left.mT @ (right * (weights / likelihood).unsqueeze(2)))
        joint = _scaled(counts + PRIOR * independent, margins, ROUNDS)
    for _ in range(LAST_ROUNDS // 50):
        joint = _scaled(joint, margins, 50)
        if float((joint.sum(1) - margins[1]).abs().max()) < MARGIN_TOLERANCE:
            break
    return joint


def _scaled(table: Tensor, margins: tuple[Tensor, Tensor], rounds: int) -> Tensor:
    """Iterative proportional fitting. It ends on the rows, whose sums are then exact."""
    tiny = torch.finfo(table.dtype).tiny
    for _ in range(rounds):
        table = table * (margins[1] / table.sum(1).clamp(min=tiny)).unsqueeze(1)
        table = table * (margins[0] / table.sum(2).clamp(min=tiny)).unsqueeze(2)
    return table
