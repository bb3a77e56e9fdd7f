"""The step against the linear system that defines it, also where B is not A†."""

import numpy as np
import pytest
import scipy.linalg
import torch

from nojump_torch.core import riccati
from nojump_torch.core.states.substitution import Substitution
from nojump_torch.core.workarounds.lu import divide
from tests.support import assert_close, double


def random_problem(general, seed=0, n=3):
    generator = torch.Generator().manual_seed(seed)
    A, B, Q, R, X = 0.3 * torch.randn(5, 1, n, n, dtype=torch.complex128, generator=generator)
    if not general:
        Q, R, X = (M + M.mH for M in (Q, R, X))
    return riccati.Equation(A, Q, R, double([0.4]), 0.5, B if general else None), X


def step(equation, dt):
    exponential = double(scipy.linalg.expm(dt * equation.generator().numpy()))
    return riccati.build(equation, exponential, dt)


def by_definition(equation, X, t):
    A, B, Q, R = (M[0].numpy(force=True) for M in equation.matrices())
    P = scipy.linalg.expm(t * np.block([[A, Q], [R, -B]]))
    U, V = np.split(P @ np.vstack([X[0], np.eye(len(A))]), 2)
    log_p = 0.5 * (np.log(np.linalg.det(V)) + t * np.trace(B)) - 0.4 * t
    return U @ np.linalg.inv(V), log_p.real if equation.B is None else log_p


@pytest.mark.parametrize("general", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_composed_steps_of_two_equations_solve_them_in_turn(general, seed):
    (first, X), (second, _) = random_problem(general, seed), random_problem(general, seed + 10)
    middle, before = by_definition(first, X, 0.3)
    end, after = by_definition(second, double(middle)[None], 0.5)
    found, log_p = riccati.apply(riccati.compose(step(first, 0.3), step(second, 0.5)), X)
    assert_close(found[0], end, 1e-14)
    assert_close(log_p[0], before + after, 1e-14)


@pytest.mark.parametrize("general", [False, True])
def test_a_short_step_has_the_derivative_of_the_equation(general):
    equation, X = random_problem(general)
    later, earlier = (riccati.apply(step(equation, dt), X) for dt in (1e-5, -1e-5))
    for slope, plus, minus in zip(equation.derivative(X), later, earlier, strict=True):
        assert_close((plus - minus) / 2e-5, slope, 1e-9)


@pytest.mark.parametrize("general", [False, True])
def test_a_substitution_changes_no_result(general):
    (equation, X), substitution = random_problem(general), Substitution(0.5, -1.0)
    Y, log_p = riccati.apply(step(substitution.equation(equation), 0.4), substitution.to_y(X))
    expected = by_definition(equation, X, 0.4)
    assert_close(substitution.to_x(Y)[0], expected[0], 1e-14)
    assert_close(log_p[0], expected[1], 1e-14)


def test_a_linear_step_doubles_far_beyond_the_range_of_a_double():
    doubled = step(riccati.Equation(double([[[-1.0]]]), None, None, double([0.25]), 2.0), 1.0)
    for _ in range(20):
        doubled = riccati.compose(doubled, doubled)
    assert_close(doubled.log_p + 2 * doubled.E[:, 0, 0].log(), -2.25 * 2**20, 0, 1e-14)


@pytest.mark.parametrize("complex_log", [False, True])
def test_division_has_first_and_second_derivatives(complex_log):
    equation, X = random_problem(general=True)
    inputs = (X.requires_grad_(), equation.A.requires_grad_())
    assert torch.autograd.gradcheck(lambda U, V: divide(U, V, complex_log=complex_log), inputs)
    assert torch.autograd.gradgradcheck(lambda U, V: divide(U, V, complex_log=complex_log), inputs)
