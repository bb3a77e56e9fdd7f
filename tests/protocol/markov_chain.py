"""A classical Markov chain with watched transitions: a whole kind of model in one file."""

import torch

from nojump_torch.base.coefficient import Coefficient
from nojump_torch.base.rates import check_efficiency, check_rate, per_channel
from nojump_torch.base.tensors import as_tensor, broadcast_batch, cast
from nojump_torch.core.problems.linear import LinearProblem
from nojump_torch.core.problems.master_equation import MatrixMasterEquation
from nojump_torch.model import Model, joint_batch


class MarkovProblem(LinearProblem):
    def decode(self, matrices):
        return matrices[..., 0]


class MarkovChain(Model):
    """Transition k leads from level `transitions[k][0]` to level `transitions[k][1]`.

    A state is a list of probabilities, of shape (..., levels).
    """

    few_level = True

    def __init__(self, levels, transitions, rates, efficiencies=1.0):
        super().__init__(
            rates=Coefficient(rates, "rates", check_rate),
            efficiencies=Coefficient(efficiencies, "efficiencies", check_efficiency),
        )
        self.levels, self.transitions = levels, transitions

    @property
    def channels(self):
        return [f"{source}→{target}" for source, target in self.transitions]

    @property
    def batch_shape(self):
        inputs = (self.rates, self.efficiencies)
        return broadcast_batch({part.name: part.shape[:-1] for part in inputs})

    def problem(self, state=None):
        one = torch.eye(self.levels, dtype=self.dtype, device=self.device)
        jumps = torch.stack([torch.outer(one[b], one[a]) for a, b in self.transitions])
        changes, trace = jumps - jumps.mT @ jumps, one.sum(0)
        rates, efficiencies = (
            part.reader(self.dtype, self.device) for part in (self.rates, self.efficiencies)
        )

        def master_equation(t):
            rate = per_channel(rates(t), len(jumps), "rates")
            seen = rate * per_channel(efficiencies(t), len(jumps), "efficiencies")
            generator = (rate[..., None, None] * changes).sum(-3)
            return MatrixMasterEquation(generator, jumps, seen, trace[None])

        start = trace / self.levels if state is None else as_tensor(state, "state")
        return MarkovProblem(
            start=cast(start, self.dtype, self.device)[..., None],
            batch=joint_batch(self, start.shape[:-1]),
            constant=not self.time_dependent,
            master_equation=master_equation,
            trace=trace,
        )
