"""The no-click master equation by brute force. It shares no code with the package.

Everything is torch in double precision, so autograd gives reference gradients.
"""

import itertools
import math
from dataclasses import dataclass

import torch

from .compare import double
from .fock import COMPLEX, as_complex

LARGEST_DENSE = 16


def trace(rho):
    return rho.diagonal(dim1=-2, dim2=-1).sum(-1).real


def expm(matrix):
    """Taylor series and squaring: torch's own exponential errs by 2e-10 at some norms."""
    norm = float(torch.linalg.matrix_norm(matrix.detach(), 1))
    squarings = math.ceil(math.log2(max(norm, 1.0)))
    scaled = matrix / 2**squarings
    total = term = torch.eye(len(matrix), dtype=matrix.dtype)
    for order in range(1, 20):
        term = term @ scaled / order
        total = total + term
    return torch.linalg.matrix_power(total, 2**squarings)


@dataclass
class Curves:
    """ln P_no (T,), conditional density matrices (T, D, D) and channel click rates (T, K)."""

    log_p_no: torch.Tensor
    rho: torch.Tensor
    channel_rates: torch.Tensor
    space: object

    @property
    def p_no(self):
        return self.log_p_no.exp()

    @property
    def click_rate(self):
        return self.channel_rates.sum(-1)

    @property
    def wtd(self):
        return self.p_no[:, None] * self.channel_rates

    @property
    def occupations(self):
        return self.rho.diagonal(dim1=-2, dim2=-1).real @ double(self.space.basis)

    @property
    def C(self):
        return self.space.C(self.rho)

    @property
    def S(self):
        return self.space.S(self.rho)

    @property
    def theta(self):
        return self.space.theta(self.rho)


class Oracle:
    """A Hamiltonian (D, D) and jump operators (K, D, D), with rates and efficiencies (K,).

    The `space` is needed only for occupations and correlations.
    """

    def __init__(self, H, jumps, rates, efficiencies, space=None):
        self.H, self.jumps, self.space = as_complex(H), as_complex(jumps), space
        self.rates = double(rates).expand(len(self.jumps))
        self.seen = self.rates * double(efficiencies)
        self.missed = self.rates * (1 - double(efficiencies))
        self.intensities = self.jumps.mH @ self.jumps
        self.H_effective = self.H - 0.5j * (self.rates[:, None, None] * self.intensities).sum(0)

    def no_jump(self, rho):
        """L₀ρ."""
        recycled = (self.missed[:, None, None] * (self.jumps @ rho @ self.jumps.mH)).sum(0)
        return recycled - 1j * (self.H_effective @ rho - rho @ self.H_effective.mH)

    def jump(self, channel, rho):
        """J_k ρ, whose trace is the channel's click rate."""
        return self.seen[channel] * self.jumps[channel] @ rho @ self.jumps[channel].mH

    def channel_rates(self, rho):
        """tr J_k ρ, (..., K)."""
        return self.seen * torch.einsum("kab,...ba->...k", self.intensities, rho).real

    def jump_matrices(self):
        """Each J_k as a matrix that acts on ``rho.flatten()``, (K, D², D²)."""
        return self.seen[:, None, None] * self._sandwiches()

    def no_jump_matrix(self):
        """L₀ as a matrix that acts on ``rho.flatten()``, (D², D²)."""
        one = torch.eye(len(self.H), dtype=COMPLEX)
        drift = (-1j * self.H_effective).contiguous()
        recycled = (self.missed[:, None, None] * self._sandwiches()).sum(0)
        return torch.kron(drift, one) + torch.kron(one, drift.conj()) + recycled

    def _sandwiches(self):
        products = torch.einsum("kab,kcd->kacbd", self.jumps, self.jumps.conj())
        return products.flatten(3).flatten(1, 2)

    def propagate(self, rho, duration):
        """The conditional state after `duration`, and ln tr exp(L₀ duration) ρ."""
        duration = float(duration)
        if len(rho) <= LARGEST_DENSE:
            fastest_decay = float(self.seen.detach() @ trace(self.intensities.detach()))
            steps = 1 + int(duration * fastest_decay / 200)  # P_no cannot underflow in a step
            propagator = expm(self.no_jump_matrix() * (duration / steps))
        else:
            speed = float(torch.linalg.matrix_norm(self.H_effective.detach(), 1))
            steps, propagator = 1 + int(duration * speed / 6), None
        log_p_no = 0.0
        for _ in range(steps):
            if propagator is None:
                rho = self._taylor_step(rho, duration / steps)
            else:
                rho = (propagator @ rho.flatten()).reshape(rho.shape)
            log_p_no = log_p_no + trace(rho).log()
            rho = rho / trace(rho)
        return rho, log_p_no

    def _taylor_step(self, rho, duration):
        term = rho
        for order in itertools.count(1):
            term = self.no_jump(term) * (duration / order)
            rho = rho + term
            # A stationary state ends the series at once, but its derivatives need more terms.
            if order >= (25 if rho.requires_grad else 1) and term.abs().max() < 1e-15:
                return rho

    def evolve(self, rho, times):
        """The curves at `times`, from the state `rho` at t = 0."""
        return _curves(lambda t: self, lambda rho, a, b: self.propagate(rho, b - a), rho, times)


def evolve_driven(oracle_at, rho, times, step):
    """The curves of a smoothly driven system `oracle_at(t)`, by Runge-Kutta of order four."""

    def advance(rho, start, stop):
        steps = 1 + int((stop - start) / step)
        dt = (stop - start) / steps
        end = oracle_at(start)
        for n in range(steps):
            begin = end
            middle, end = oracle_at(start + (n + 0.5) * dt), oracle_at(start + (n + 1) * dt)
            k1 = begin.no_jump(rho)
            k2 = middle.no_jump(rho + dt / 2 * k1)
            k3 = middle.no_jump(rho + dt / 2 * k2)
            k4 = end.no_jump(rho + dt * k3)
            rho = rho + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return rho / trace(rho), trace(rho).log()

    return _curves(oracle_at, advance, rho, times)


def _curves(oracle_at, advance, rho, times):
    rho, log_p_no, rows = as_complex(rho), 0.0, []
    for start, stop in itertools.pairwise([0.0, *double(times).tolist()]):
        rho, change = advance(rho, start, stop)
        log_p_no = log_p_no + change
        rows.append((log_p_no, rho, oracle_at(stop).channel_rates(rho)))
    return Curves(*map(torch.stack, zip(*rows, strict=True)), oracle_at(0.0).space)
