"""Gradients in the cases that break naive code, each with an independent reference."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import torch

from .cases import FERMION_KINDS, KINDS, Case, random_case
from .compare import double
from .fock import as_complex
from .oracle import Curves, evolve_driven, trace
from .paper import hopping_chain, one_particle_log_p_no, paper_chain

SOLVERS = {
    "exact": {"method": "exact"},
    "adjoint": {"method": "dopri8"},
    "backprop": {"method": "dopri8", "adjoint": False},
}
DRIVEN = {"method": "dopri5"}  # half the calls of dopri8, where steps are short anyway
TOLERANCES = {"exact": 1e-6, "adjoint": 1e-4, "backprop": 1e-4}
SMALLEST_SCALE = 1e-3  # a gradient that vanishes has no relative error


@dataclass
class GradientCase:
    """Two ways to one number: `solved(**options)` by the package, `reference()` without it."""

    parameters: dict[str, torch.Tensor]
    solved: Callable[..., torch.Tensor]
    reference: Callable[[], torch.Tensor]


def objective(curves):
    """A number that depends on every entry of every curve."""
    values = torch.cat([curves.log_p_no, curves.wtd.flatten(), curves.occupations.flatten()])
    return values @ torch.arange(len(values), dtype=values.dtype).cos()


def _leaves(case, names=None):
    tensors = case.tensors()
    return {name: tensors[name].clone().requires_grad_() for name in names or tensors}


def _symmetrised(case, leaves):
    """The case at these values, with h, G, C and S free only within their symmetries."""
    sign = 1 if case.kind in FERMION_KINDS else -1
    values = dict(leaves)
    for name in {"h", "C"} & set(leaves):
        values[name] = (leaves[name] + leaves[name].mH) / 2
    for name in {"G", "S"} & set(leaves):
        values[name] = (leaves[name] - sign * leaves[name].mT) / 2
    return case.replace(cutoff=10, **values)


def against_fock_space(case, times=(0.0, 0.3, 0.8), names=None):
    """The gradient in the named tensors of a constant case, or in all of them."""
    leaves = _leaves(case, names)
    return GradientCase(
        leaves,
        lambda **options: objective(_symmetrised(case, leaves).solve(times, **options)),
        lambda: objective(_symmetrised(case, leaves).reference(times)),
    )


def with_efficiencies(case, loss, gain, mixed=None):
    values = {"loss": loss, "gain": gain, "mixed": loss if mixed is None else mixed}
    tensors = case.tensors()
    return case.replace(
        **{
            f"{group}_efficiency": torch.full_like(tensors[f"{group}_rate"], value)
            for group, value in values.items()
            if value is not None and f"{group}_rate" in tensors
        }
    )


def _zero_rate(kind):
    case = random_case(kind, 1, occupations=[0.0, 0.6, 1.0])
    rates = {"gain_rate": 0 * case.gain_rate, "loss_rate": case.loss_rate * double([0, 1])}
    return against_fock_space(case.replace(**rates))


def _efficiencies(kind, loss, gain, occupations=None):
    case = random_case(kind, 2, occupations=occupations)
    return against_fock_space(with_efficiencies(case, loss, gain))


def _dark_state():
    dark = as_complex([1, 0, -1])
    case = paper_chain([0.7], sites=3).replace(
        C=dark.outer(dark) / 2,
        loss_rate=double([0.5]),
        loss_modes=as_complex([[0], [1], [0]]),
        gain_rate=double([0.0]),
    )
    return against_fock_space(case, [1.0, 3.0])


def _stationary_state():
    case = random_case("FermionNumberConserving", 3)
    return against_fock_space(case.replace(C=case.reference([300.0]).C[0]), [4.0])


def _degenerate_spectrum():
    ring = as_complex(torch.eye(3) - 1)
    rates = {"loss_rate": double([0.3] * 3), "gain_rate": double([0.2] * 3)}
    case = Case("FermionMajorana", ring, as_complex(torch.eye(3) / 2), 0 * ring, 0 * ring, **rates)
    return against_fock_space(with_efficiencies(case, 0.5, 0.5))


def _far_apart_times():
    case = random_case("FermionMajorana", 4)
    return against_fock_space(case.replace(loss_rate=3 * case.loss_rate), [0.01, 5.0])


def _paper_chain(efficiency, times):
    chain = paper_chain([efficiency] * 49)
    leaves = _leaves(chain, ["h", "loss_rate", "loss_efficiency", "gain_rate"])
    return GradientCase(
        leaves,
        lambda **options: _symmetrised(chain, leaves).solve(times, **options).log_p_no.sum(),
        lambda: one_particle_log_p_no(_symmetrised(chain, leaves), times).sum(),
    )


def _short_chain(kind, efficiency, time):
    chain = paper_chain([efficiency] * 2, sites=3, kind=kind)
    chain = chain.replace(loss_rate=5 * chain.loss_rate)  # the vacuum now decays slowest
    if kind == "FermionMajorana":
        chain = chain.replace(G=double([[0, 0.1j, 0], [-0.1j, 0, 0.05], [0, -0.05, 0]]))
    return against_fock_space(chain, [time], sorted(set(chain.tensors()) - {"C", "S"}))


def _short_pulse():
    case = random_case("FermionNumberConserving", 5)
    start, stop, end = 2.0, 2.01, 3.0
    height = double([40.0, 70.0]).requires_grad_()

    def solved(**options):
        pulsed = case.replace(loss_rate=lambda t: height * (start <= t < stop))
        return objective(pulsed.solve([end], breakpoints=[start, stop], **options | DRIVEN))

    def reference():
        off, on = (case.replace(loss_rate=rate).oracle() for rate in (0.0, height))
        rho, log_p_no = case.rho(), 0.0
        for oracle, duration in [(off, start), (on, stop - start), (off, end - stop)]:
            rho, change = oracle.propagate(rho, duration)
            log_p_no = log_p_no + change
        rho = rho[None] / trace(rho)
        return objective(Curves(log_p_no[None], rho, off.channel_rates(rho), case.space))

    return GradientCase({"height": height}, solved, reference)


class Profile(torch.nn.Module):
    """A small network from a position or a time to positive rates."""

    def __init__(self, outputs):
        super().__init__()
        self.inner = torch.nn.Parameter(double([0.9, -0.4, 0.3]))
        self.outer = torch.nn.Parameter(double(range(3 * outputs)).sin().reshape(3, outputs))

    def forward(self, x):
        return torch.nn.functional.softplus((x * self.inner + 0.2).tanh() @ self.outer)


def _network_in_space():
    network, times = Profile(1), [0.5, 1.5]
    base = Case(KINDS[0], hopping_chain(3), torch.diag(double([1, 0, 1])), loss_efficiency=0.6)

    def case():
        return base.replace(loss_rate=network(double([[0], [1], [2]]))[:, 0])

    return GradientCase(
        dict(network.named_parameters()),
        lambda **options: objective(case().solve(times, **options)),
        lambda: objective(case().reference(times)),
    )


def _driven(case, parameters, drives, times=(0.3, 1.0)):
    """`drives()` gives the fields of the case that are functions of time."""

    def reference():
        functions = drives()

        def oracle_at(t):
            return case.replace(**{name: f(double(t)) for name, f in functions.items()}).oracle()

        return objective(evolve_driven(oracle_at, case.rho(), times, 0.02))

    def solved(**options):
        return objective(case.replace(**drives()).solve(times, **options | DRIVEN))

    return GradientCase(parameters, solved, reference)


def _network_in_time():
    network = Profile(2)
    case = random_case("FermionNumberConserving", 6)
    return _driven(case, dict(network.named_parameters()), lambda: {"loss_rate": network})


def _captured_tensors():
    """A tensor used twice, one used beside its own ancestor, a complex one and a late one."""
    case = random_case("FermionMajorana", 7)
    a, z, late = (double(value).requires_grad_() for value in (0.7, 0.4 + 0.3j, 0.5))

    def drives():
        descendant = a.square()
        return {
            "h": lambda t: case.h * torch.cos(a * t),
            "G": lambda t: case.G * z * (1 + t),
            "loss_rate": lambda t: case.loss_rate * (a + descendant * t),
            "gain_efficiency": lambda t: 0.3 + late * (t - 0.3) ** 4 if t > 0.3 else 0.3,
        }

    return _driven(case, {"a": a, "z": z, "late": late}, drives)


FERMIONS, BOSONS, MAJORANA, QUADRATURE = KINDS
ALL, ODE, EXACT = tuple(SOLVERS), ("adjoint", "backprop"), ("exact",)
MAIN = ("exact", "adjoint")

# Each name has its builder and the solvers that it is checked on.
GRADIENT_CASES = {
    **{kind: (lambda kind=kind: against_fock_space(random_case(kind)), MAIN) for kind in KINDS},
    "rate 0": (lambda: _zero_rate(FERMIONS), ALL),
    "rate 0, pairing": (lambda: _zero_rate(MAJORANA), MAIN),
    "efficiency 0": (lambda: _efficiencies(FERMIONS, 0.0, 0.0), MAIN),
    "efficiency 1": (lambda: _efficiencies(FERMIONS, 1.0, 1.0), MAIN),
    "pure": (lambda: _efficiencies(FERMIONS, 1.0, 1.0, [1, 0, 1]), ALL),
    "pure, pairing": (lambda: _efficiencies(MAJORANA, 1.0, 1.0, [1, 0, 0]), MAIN),
    "pure, squeezed": (lambda: _efficiencies(QUADRATURE, 1.0, 1.0, [0, 0]), MAIN),
    "vacuum": (lambda: _efficiencies(FERMIONS, 0.5, 1.0, [0, 0, 0]), MAIN),
    "low rank": (lambda: _efficiencies(FERMIONS, 0.5, 1.0, [0.7, 0, 0]), MAIN),
    "low rank, holes": (lambda: _efficiencies(FERMIONS, 1.0, 0.5, [0.2, 1, 1]), MAIN),
    "low rank, bosons": (lambda: _efficiencies(BOSONS, 0.5, 1.0, [0.05, 0]), MAIN),
    "dark state": (_dark_state, MAIN),
    "stationary state": (_stationary_state, ALL),
    "degenerate spectrum": (_degenerate_spectrum, MAIN),
    "far-apart times": (_far_apart_times, MAIN),
    "short chain, pure, late": (lambda: _short_chain(FERMIONS, 1.0, 200.0), EXACT),
    "short chain, pure": (lambda: _short_chain(FERMIONS, 1.0, 10.0), MAIN),
    "short chain, Majorana, late": (lambda: _short_chain(MAJORANA, 1.0, 200.0), EXACT),
    "short chain, low rank, late": (lambda: _short_chain(FERMIONS, 0.5, 200.0), EXACT),
    "paper's chain, pure, late": (lambda: _paper_chain(1.0, [25.0, 400.0]), EXACT),
    "paper's chain, low rank, late": (lambda: _paper_chain(0.5, [25.0, 1000.0]), EXACT),
    "short pulse": (_short_pulse, ODE),
    "network in space": (_network_in_space, MAIN),
    "network in time": (_network_in_time, ODE),
    "captured tensors": (_captured_tensors, ODE),
}


@cache
def _with_reference(name):
    case = GRADIENT_CASES[name][0]()
    return case, torch.autograd.grad(case.reference(), list(case.parameters.values()))


def gradient_errors(name, solver):
    """For each parameter, the largest error of its gradient relative to the largest entry."""
    case, expected = _with_reference(name)
    value = case.solved(**SOLVERS[solver])
    actual = torch.autograd.grad(value, list(case.parameters.values()))
    return {
        parameter: float((found - true).abs().max() / true.abs().max().clamp(min=SMALLEST_SCALE))
        for parameter, found, true in zip(case.parameters, actual, expected, strict=True)
    }
