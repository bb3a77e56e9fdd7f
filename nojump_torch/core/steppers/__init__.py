"""The ways to take a step, and the table from which `method=` chooses one."""

from ..workarounds.odeint import SCHEMES
from .base import Method
from .exact import exact_trials
from .runge_kutta import runge_kutta_trials

METHODS: dict[str, Method] = {
    "exact": exact_trials,  # matrix exponentials, for constant coefficients
    **dict.fromkeys(SCHEMES, runge_kutta_trials),  # torchdiffeq, for any coefficients
}
