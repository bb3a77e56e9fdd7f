"""`solve`: the evolution of any model, given that no detector clicks."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch

from ..base.tensors import Numbers
from ..base.times import as_times
from ..fewlevel.model import LindbladModel
from ..model import Model
from ..quadratic.model import QuadraticModel
from .conclusion import conclude
from .expectations import checked_observables, expectation
from .result import Result
from .solvers import choose_solver


def solve(
    model: Model,
    state: Any,
    times: Numbers,
    *,
    method: str = "auto",
    adjoint: bool = True,
    rtol: float | None = None,
    atol: float | None = None,
    breakpoints: Numbers = (),
    save_states: bool = False,
    observables: Mapping[str, Any] | Sequence[Any] | None = None,
    conditional: bool = True,
    progress: bool | None = None,
) -> Result:
    """P_no(t), the waiting-time distributions and the conditional state.

    The unnormalised state obeys dρ/dt = 𝓛ρ − Σ_k Λ_k L_k ρ L_k†, and P_no = tr ρ.

    Args:
        model: A `QuadraticModel` or a `LindbladModel`. Its batch axes broadcast with the state's.
        state: The state at t = 0, whatever `times[0]` is.
        times: Shape (T,), non-negative and non-decreasing.
        method: "exact", or a torchdiffeq solver such as "dopri8" or "dopri5". "auto" takes
            "exact" for a constant model and "dopri8" otherwise.
        adjoint: Whether torchdiffeq finds gradients by the adjoint method, in little memory.
        rtol: torchdiffeq's relative tolerance: 1e-8, or 1e-5 in single precision.
        atol: Its absolute tolerance: rtol / 10.
        breakpoints: Times at which a coefficient jumps, or a short pulse begins and ends.
        save_states: Whether to keep the conditional state at every time.
        observables: A `LindbladModel`'s operators (..., D, D), by name. Their conditional
            expectation values go to `Result.expectations`; those of Hermitian ones are real.
        conditional: If False, the detectors are ignored: the state follows the full master
            equation (for a quadratic model, the Lyapunov equation), and P_no is 1.
        progress: Whether to show a bar. By default one appears on a terminal after two seconds.

    Warns:
        AccuracyWarning: If the result cannot be trusted, with the time and the batch members.
    """
    grid = as_times(times)
    method, integrate = choose_solver(
        model,
        grid.tolist(),
        method=method,
        adjoint=adjoint,
        rtol=rtol,
        atol=atol,
        breakpoints=breakpoints,
        progress=progress,
    )
    operators = checked_observables(model, observables, state)
    model = model if conditional else _without_detectors(model)
    evolution = model._evolve(state, grid.tolist(), integrate, save_states or bool(operators))
    result = conclude(model, grid, evolution, method)
    if not operators:
        return result
    values = {name: expectation(operator, result.states) for name, operator in operators.items()}
    return replace(result, expectations=values, states=result.states if save_states else None)


def _without_detectors(model: Model) -> Model:
    """The model with efficiencies of 0, which keep their batch axes."""
    if isinstance(model, LindbladModel):
        return model._with(efficiencies=torch.zeros_like(model._efficiencies.initial()))
    assert isinstance(model, QuadraticModel)
    jumps = (j._with(efficiency=torch.zeros_like(j._efficiency.initial())) for j in model._jumps)
    return model._with(jumps=torch.nn.ModuleList(jumps))
