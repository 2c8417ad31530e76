"""The distributions of a diagram's nodes, given evidence."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor
from torch.distributions import Categorical

from mogtorch import terminal
from mogtorch.diagrams.algebra.tables import Table, stack, where
from mogtorch.diagrams.algebra.variables import Variable
from mogtorch.diagrams.analysis.status import evidence_status, masked
from mogtorch.diagrams.model.nodes import DiscreteNode, Node, State, Value
from mogtorch.diagrams.reduction.assembly import assemble
from mogtorch.diagrams.reduction.inference import Inference
from mogtorch.diagrams.reduction.question import Question
from mogtorch.distributions.mixture import GaussianMixture
from mogtorch.distributions.multivariate import MultivariateMixture
from mogtorch.errors import InputError
from mogtorch.names import about


class StateProbabilities(Categorical):
    """A discrete node's distribution. `probs` is `(*batch, states)`; index it by state."""

    def __init__(self, node: DiscreteNode, probs: Tensor) -> None:
        super().__init__(probs, validate_args=False)
        self.states, self._node = node.states, node

    def __getitem__(self, state: State) -> Tensor:
        return self.probs[..., self._node.position(state)]

    def __repr__(self) -> str:
        if self.batch_shape:
            return f"{self._node.name!r}: {self.states} with probs {self.probs.detach()}"
        pairs = zip(self.states, self.probs.tolist(), strict=True)
        return f"{self._node.name!r}: " + ", ".join(f"{s!r} {p:.6g}" for s, p in pairs)


@dataclass(frozen=True, eq=False)
class JointPosterior:
    """Several nodes together.

    `probs` has an axis for each of `discrete`. `mixture` is over `continuous`, or None if there
    are none; `states` gives each discrete node's position in each of its components.
    """

    discrete: tuple[str, ...]
    continuous: tuple[str, ...]
    probs: Tensor
    mixture: MultivariateMixture | None
    states: dict[str, Tensor]

    @property
    def mean(self) -> Tensor:
        return self._mixture.mean

    @property
    def covariance_matrix(self) -> Tensor:
        return self._mixture.covariance_matrix

    @property
    def _mixture(self) -> MultivariateMixture:
        if self.mixture is None:
            raise InputError("these nodes are all discrete; see .probs")
        return self.mixture


class Posterior(Mapping[str, Any]):
    """Index it by node or name. Each distribution is worked out when it is asked for.

    `log_evidence` is the log of the evidence's probability or density. `status` is "ok" or
    "impossible" for each scenario; results for the latter are NaN.
    """

    def __init__(self, question: Question) -> None:
        self._question = question
        with question.active():
            assembly = assemble(question, values=False)
            self._known, self._inference = assembly.known, Inference(assembly.network)
            self._followed = assembly.followed
            self.status: np.ndarray = evidence_status(question, self._inference.possible)
            self.log_evidence: Tensor = self._inference.log_evidence.result()

    def __getitem__(self, name: Any) -> StateProbabilities | GaussianMixture:
        node, joint = self._question.graph.node(name), self.joint([name])
        if isinstance(node, DiscreteNode):
            return StateProbabilities(node, joint.probs)
        mixture = joint._mixture
        stds = mixture.factors[..., 0, 0]
        return GaussianMixture(mixture.weights, mixture.means[..., 0], stds, validate_args=False)

    def __iter__(self) -> Iterator[str]:
        nodes = self._question.graph.nodes.values()
        return (node.name for node in nodes if not isinstance(node, Value))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __contains__(self, name: object) -> bool:
        return any(name == own for own in self)

    def joint(self, names: Any) -> JointPosterior:
        """The joint distribution of these nodes, as a whole mixture."""
        nodes = self._question.graph.several(names)
        if not nodes or len(set(nodes)) < len(nodes):
            raise InputError("joint needs at least one node, and each only once")
        subject = terminal.listed([node.name for node in nodes], 5)
        with self._question.active(), about(f"the posterior of {subject}"):
            self._check(nodes)
            return self._joint(nodes)

    def to(self, device: Any = None, dtype: Any = None) -> "Posterior":
        """The same posterior, worked out on another device or giving tensors of another dtype."""
        return Posterior(self._question.to(device, dtype))

    def _check(self, nodes: Sequence[Node]) -> None:
        if any(isinstance(node, Value) for node in nodes):
            raise InputError("a value node has none; see solve().risk_profile()")
        causes = self._inference.network.ancestors(node.variable for node in nodes)
        if blamed := [x for x in self._followed if x in causes]:
            raise InputError(
                f"the policy for {blamed[0].name!r} makes it no mixture of Gaussians; use sample()"
            )

    def _joint(self, nodes: Sequence[Node]) -> JointPosterior:
        known, valid = self._known, self.status == "ok"
        discrete = [node.variable for node in nodes if node.variable.size]
        continuous = [node.variable for node in nodes if not node.variable.size]
        found = self._inference.joint([n.variable for n in nodes if n.variable not in known])
        probs = found.probs
        for axis in filter(known.__contains__, discrete):
            probs = probs * where(known[axis].equals(Table.positions(axis)), 1.0, 0.0)
        selectors = [axis for axis in found.axes if axis not in discrete]
        marginal = masked(probs.sum(selectors).result(*discrete), valid)
        names = tuple(x.name for x in discrete), tuple(x.name for x in continuous)
        if not continuous:
            return JointPosterior(*names, marginal, None, {})

        zero, hidden = Table.number(0), [x for x in continuous if x not in known]
        means = dict(zip(hidden, found.means, strict=True)) | known
        entries = {
            (x, y): entry
            for x, row in zip(hidden, found.factor, strict=True)
            for y, entry in zip(hidden, row, strict=True)
        }
        row, column = (Variable("coordinate", len(continuous)) for _ in range(2))
        rows = [stack([entries.get((x, y), zero) for y in continuous], column) for x in continuous]
        cases = [*discrete, *selectors]

        def by_case(table: Table, *last: Variable) -> Tensor:
            result = table.result(*cases, *last)
            return masked(result.reshape(*valid.shape, -1, *(x.size for x in last)), valid)

        weights = by_case(probs)
        used = (weights != 0).reshape(-1, weights.shape[-1]).any(0) | weights.requires_grad
        mixture = MultivariateMixture(
            weights[..., used],
            by_case(stack([means[x] for x in continuous], row), row)[..., used, :],
            by_case(stack(rows, row), row, column)[..., used, :, :],
        )
        states = {x.name: Table.positions(x).laid_out(cases).reshape(-1)[used] for x in discrete}
        return JointPosterior(*names, marginal, mixture, states)

    def __repr__(self) -> str:
        given = terminal.listed([node.name for node in self._question.evidence], 10)
        return f"<posterior given {given or 'no evidence'}; index it by name>"
