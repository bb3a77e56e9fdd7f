"""The general framework: any Hamiltonian and any jump operators."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Self, cast

import torch
from torch import Tensor, nn

from ..base.coefficient import Coefficient, Source
from ..base.errors import InputError, NoSteadyStateError
from ..base.listing import counted, which_model
from ..base.rates import check_efficiency, check_rate, per_channel
from ..base.tensors import as_complex, broadcast_batch
from ..base.tensors import cast as to_precision
from ..model import Evolution, Model, distinct_labels
from ..riccati.flow import Integrator
from ..riccati.linalg import Divisor, diagonal, norm_bound
from ..riccati.schedule import is_even
from .flow import LindbladFlow
from .liouville import MAX_SUPEROPERATOR_LEVELS, Lindbladian, from_real, to_real
from .operators import (
    as_operator,
    check_hamiltonian,
    check_operator,
    density_matrix,
    is_qutip,
    operator_coefficient,
)


class LindbladModel(Model):
    """Any system of D levels, with K jump operators L_k, rates Γ_k and efficiencies Λ_k:

        dρ/dt = −i[H, ρ] + Σ_k Γ_k ((1 − Λ_k) L_k ρ L_k† − ½ {L_k† L_k, ρ}).

    Operators may be arrays, tensors, QuTiP objects or functions of time. A state is a ket of
    shape (D,) or (..., D, 1), or a density matrix (..., D, D). In a `Result`, `occupations` are
    the populations of the levels and `states` are density matrices.

    Args:
        H: Hermitian, of shape (..., D, D), with D at most 256 (64 for the exact solver).
        jump_ops: A list of K operators of shape (..., D, D), or one array (..., K, D, D).
        efficiencies: Λ in [0, 1]: a number, or shape (..., K), or a function of time.
        rates: Γ ≥ 0, given likewise. Unlike a factor √Γ in the operator, it has a gradient at 0.
        names: A label for each channel.
        dtype: torch.float64 by default, or torch.float32.

    Attributes:
        levels: D.
    """

    def __init__(
        self,
        H: Any,
        jump_ops: Any,
        efficiencies: Source = 1.0,
        *,
        rates: Source = 1.0,
        names: Sequence[str] | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self._H = operator_coefficient(H, "H", check_hamiltonian)
        self.levels = self._H.initial().shape[-1]
        check = partial(check_operator, size=self.levels)
        self._stacked = not (isinstance(jump_ops, list | tuple) or is_qutip(jump_ops))
        listed = jump_ops if isinstance(jump_ops, list | tuple) else [jump_ops]
        self._jump_ops = nn.ModuleList(
            operator_coefficient(item, "jump_ops" if self._stacked else f"jump_ops[{k}]", check)
            for k, item in enumerate(listed)
        )
        self._efficiencies = Coefficient(efficiencies, "efficiencies", check_efficiency)
        self._rates = Coefficient(rates, "rates", check_rate)
        self._place(dtype)
        with torch.no_grad():
            self._names = _channel_names(names, self._lindbladian()(0.0).seen.shape[-1])

    @property
    def H(self) -> Any:
        """H as a tensor, a parameter or a function."""
        return self._H.source

    @property
    def efficiencies(self) -> Any:
        """The efficiencies as they were given."""
        return self._efficiencies.source

    @property
    def rates(self) -> Any:
        """The rates as they were given."""
        return self._rates.source

    @property
    def channels(self) -> list[str]:
        return list(self._names)

    @property
    def batch_shape(self) -> torch.Size:
        axes = [(self._H, 2), (self._efficiencies, 1), (self._rates, 1)]
        axes += [(part, 3 if self._stacked else 2) for part in self._operators]
        return broadcast_batch({part.name: part.initial().shape[:-n] for part, n in axes})

    def effective_hamiltonian(self) -> Tensor:
        """H_e = H − (i/2) Σ_k Γ_k L_k† L_k, of shape (..., D, D)."""
        return self._constant("effective_hamiltonian").effective_hamiltonian()

    def steady_state(self) -> Tensor:
        """The density matrices (..., D, D) that the unconditional dynamics leaves unchanged.

        Raises:
            NoSteadyStateError: If there are several.
        """
        generator = self._constant("steady_state").unmonitored().no_jump_matrix()
        one = torch.eye(self.levels, dtype=self.dtype, device=self.device).flatten()
        speed = norm_bound(generator)[..., None, None]
        # 𝓛ρ = 0 and tr ρ = 1 in one equation, which is singular if ρ is not unique.
        system = generator / speed.where(speed > 0, 1) + torch.outer(one, one) / self.levels
        slowest = torch.linalg.svdvals(system.detach())[..., -1]
        if (several := slowest <= torch.finfo(self.dtype).eps ** 0.75).any():
            subject = which_model(several.nonzero()[0].tolist())
            raise NoSteadyStateError(
                f"{subject} has no unique steady state: dark states or a conserved quantity keep "
                "a memory of the initial state. Add a jump that connects them, or use "
                "solve(..., conditional=False)."
            )
        rho = Divisor(system).inverse() @ one / self.levels
        return from_real(rho.unflatten(-1, (self.levels, self.levels)))

    def at(self, t: float) -> Self:
        """The constant model that this one is at time t."""

        def frozen(part: Any) -> Coefficient:
            if not part.time_dependent:
                return part
            return Coefficient(part.given(float(t), self.dtype, self.device), part.name, part.check)

        parts = {name: frozen(getattr(self, name)) for name in ("_H", "_efficiencies", "_rates")}
        return self._with(**parts, _jump_ops=nn.ModuleList(map(frozen, self._operators)))

    def __repr__(self) -> str:
        batch = f", batch_shape={tuple(self.batch_shape)}" if self.batch_shape else ""
        return f"LindbladModel({self.levels} levels, {counted(len(self._names), 'channel')}{batch})"

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("jump_ops", "names"):
            raise AttributeError(f"The {name} of a model are fixed. Make a new LindbladModel.")
        if name == "H":
            check = partial(check_hamiltonian, size=self.levels)
            name, value = "_H", operator_coefficient(value, "H", check)
        super().__setattr__(name, value)

    @property
    def _operators(self) -> list[Coefficient]:
        return cast(list[Coefficient], list(self._jump_ops))

    def _lindbladian(self) -> Callable[[float], Lindbladian]:
        """The model's checked numbers as a function of time. Constants are read once, now."""
        _ = self.batch_shape
        H, efficiencies, rates, *operators = (
            part.reader(self.dtype, self.device)
            for part in (self._H, self._efficiencies, self._rates, *self._operators)
        )

        def read(t: float) -> Lindbladian:
            hamiltonian, jumps = as_complex(H(t)), [as_complex(part(t)) for part in operators]
            hamiltonian = (hamiltonian + hamiltonian.mH) / 2  # so its gradient is Hermitian too
            if not jumps:
                stack = hamiltonian.new_zeros(0, self.levels, self.levels)
            elif self._stacked and jumps[0].ndim > 2:
                stack = jumps[0]
            else:
                stack = torch.stack(torch.broadcast_tensors(*jumps), -3)
            rate = per_channel(rates(t), stack.shape[-3], "rates")
            efficiency = per_channel(efficiencies(t), stack.shape[-3], "efficiencies")
            return Lindbladian(hamiltonian, stack, rate * efficiency, rate * (1 - efficiency))

        first = read(0.0)
        return read if self.time_dependent else lambda t: first

    def _constant(self, what: str) -> Lindbladian:
        self._require_constant(what)
        return self._lindbladian()(0.0)

    def _density_matrix(self, state: Any) -> Tensor:
        """The checked state, with the batch axes of the model too."""
        rho = density_matrix(state, self.levels, self.dtype, self.device)
        return rho.expand(*self._batch_with(rho), -1, -1)

    def _observables(self, observables: Any, state: Any) -> dict[str, Tensor]:
        """The checked operators by name. Those of a list are named by their index."""
        if isinstance(observables, list | tuple):
            observables = dict(enumerate(observables))
        if not isinstance(observables, Mapping):
            raise InputError(
                "observables must be a dict or a list of operators, but it is a "
                f"{type(observables).__name__}. Pass {{'name': operator}}."
            )
        checked, batch = {}, self._density_matrix(state).shape[:-2]
        for key, value in observables.items():
            operator = as_operator(value, name := f"observables[{key!r}]")
            check_operator(operator, name, self.levels)
            if broadcast_batch({"the result": batch, name: operator.shape[:-2]}) != batch:
                raise InputError(
                    f"{name} has the batch shape {tuple(operator.shape[:-2])}, which the result's "
                    f"{tuple(batch)} lacks. Give each operator a name of its own."
                )
            checked[str(key)] = as_complex(to_precision(operator, self.dtype, self.device))
        return checked

    def _memory(self, times: list[float], save_states: bool) -> int:
        entries = self.levels**2
        numbers = 8 * entries * (len(times) + 4 * len(self._names))
        if self.levels <= MAX_SUPEROPERATOR_LEVELS and not self.time_dependent:
            numbers += (16 if is_even(times) else 64) * entries**2
        return numbers * self.dtype.itemsize

    def _evolve(
        self, state: Any, times: list[float], integrate: Integrator, save_states: bool
    ) -> Evolution:
        lindbladian, rho = self._lindbladian(), self._density_matrix(state)
        batch = rho.shape[:-2]
        self._require_room(batch, times, save_states)
        solution = integrate(
            LindbladFlow(
                coefficients=lambda t: lindbladian(t).flatten(batch),
                constant=not self.time_dependent,
                start=to_real(rho).reshape(-1, self.levels, self.levels),
                keep_states=False,
            )
        )
        flat = solution.observed.reshape(*batch, len(times), -1)
        if self.time_dependent:
            forms = torch.stack([lindbladian(t).click_forms() for t in times], -3)
            rates = (forms @ flat[..., None])[..., 0]
        else:
            rates = flat @ lindbladian(0.0).click_forms().mT
        states = flat.unflatten(-1, rho.shape[-2:])
        log_p, doubt = solution.log_p.reshape(*batch, -1), solution.doubt.reshape(*batch, -1)
        kept = from_real(states) if save_states else None
        return Evolution(log_p, rates, diagonal(states).clone(), kept, doubt)


def _channel_names(names: Any, count: int) -> list[str]:
    if names is None:
        return [f"jump[{k}]" for k in range(count)]
    listed = list(names) if isinstance(names, list | tuple) else [names]
    if len(listed) != count or not all(isinstance(name, str) for name in listed):
        raise InputError(
            f"names must be a list with a string for each of the {count} jump operators, "
            f"but it is {names!r:.60}."
        )
    return distinct_labels(listed)
