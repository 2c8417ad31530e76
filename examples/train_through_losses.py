"""Train a small network that turns a gamma distribution's shape into a mixture of three Gaussians.

No samples are drawn: the loss is the relative entropy from each gamma to the network's mixture.

python examples/train_through_losses.py
"""

import torch
from torch import Tensor, nn
from torch.distributions import Gamma

import mogtorch as mt

SIZE = 3
STEPS = 400


def mixtures(network: nn.Module, shapes: Tensor) -> mt.GaussianMixture:
    logits, offsets, log_stds = network(shapes.log().unsqueeze(1)).chunk(3, 1)
    mean, std = shapes.unsqueeze(1), shapes.sqrt().unsqueeze(1)
    means = mean + std * (offsets + torch.linspace(-1, 1, SIZE))
    return mt.GaussianMixture(logits.softmax(1), means, 0.6 * std * log_stds.exp())


def main() -> float:
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 3 * SIZE)).double()
    optimizer = torch.optim.Adam(network.parameters(), lr=0.01)
    shapes = torch.logspace(0.2, 1.3, 12, dtype=torch.float64)
    for step in range(STEPS):
        loss = mt.relative_entropy(Gamma(shapes, 1.0), mixtures(network, shapes)).mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        if step % 100 == 0:
            print(f"step {step:3}: relative entropy {loss.item():.5f}")

    unseen = torch.tensor([2.0, 5.0, 12.0], dtype=torch.float64)
    trained = mt.relative_entropy(Gamma(unseen, 1.0), mixtures(network, unseen)).detach()
    best = mt.fit(Gamma(unseen, 1.0), power=None, size=SIZE).relative_entropy
    for shape, ours, fitted in zip(unseen, trained, best, strict=True):
        print(f"unseen shape {shape:4.1f}: network {ours:.5f}, mt.fit {fitted:.5f}")
    return (trained - best).max().item()


if __name__ == "__main__":
    main()
