"""Steps of a thin factor on a long chain, without ever forming an exponential."""

from torch import Tensor

from .exponential import taylor_order
from .factored import FactoredFlow
from .flow import Flow, Pace
from .ladder import Advance
from .schedule import Move, Schedule

# A Taylor series this long loses e⁴ ε to cancellation, and takes 8 terms per unit of norm.
REACH, _TERMS_PER_NORM = 4.0, 8
# The time of one term's calls, and of one gathered entry, in multiply-adds of a matrix product.
_CALL_COST, _ENTRY_COST = 1e6, 50
_LADDER_PRODUCTS = 10


def pays(flow: Flow, pace: Pace, times: list[float]) -> bool:
    """Whether this beats a ladder. Not for gradients, which zero entries have too."""
    if not isinstance(flow, FactoredFlow) or flow.needs_gradient():
        return False
    members, n, rank = flow.start.shape
    terms = _TERMS_PER_NORM * (pace.speed * times[-1] + len(times))
    coefficients = flow.coefficients(0.0)
    ladder = _LADDER_PRODUCTS * max(map(len, coefficients)) * n**3
    if terms * _CALL_COST > ladder:
        return False
    width = int(coefficients.A.any(0).sum(-1).max() + coefficients.R.any(0).sum(-1).max())
    return terms * (_CALL_COST + _ENTRY_COST * members * n * width * rank) < ladder


class SparseStepper:
    """Applies the Taylor series of the generator to the factor, one sparse product a term."""

    def __init__(self, flow: Flow, pace: Pace, schedule: Schedule) -> None:
        assert isinstance(flow, FactoredFlow)
        self._flow, self._speed, self._unit = flow, pace.speed, schedule.unit
        self._coefficients, self.moves = flow.coefficients(0.0), schedule.moves
        generator = flow.generator(self._coefficients)
        # Each row keeps as many entries as the fullest one has.
        pattern = generator.any(0)
        self._columns = pattern.byte().topk(max(int(pattern.sum(-1).max()), 1)).indices.T
        values = generator.gather(-1, self._columns.T.expand(len(generator), -1, -1))
        self._values = values.mT.contiguous()[..., None]
        self._columns = self._columns.flatten()

    def advance(self, move: Move, state: Tensor) -> Advance:
        dt = self._unit * (move.fraction if move.level is None else 2**move.level)

        def propagate(term: Tensor) -> Tensor:
            total = term.clone()
            for k in range(1, taylor_order(self._speed * abs(dt), state.dtype) + 1):
                neighbours = term.index_select(1, self._columns).unflatten(1, (-1, term.shape[1]))
                term = (self._values * neighbours).sum(1).mul_(dt / k)
                total += term
            return total

        return Advance(*self._flow.apply_action(self._coefficients, propagate, dt, state))
