"""Numbers are taken in any usual form, and computed with in double precision."""

import math

import numpy as np
import pytest
import scipy.sparse
import torch

import nojump_torch as nj
from tests.support import assert_close, double

FORMS = {
    "list": lambda array: array.tolist(),
    "array": lambda array: array,
    "tensor": torch.from_numpy,
    "reversed view": lambda array: np.flip(np.flip(array).copy()),
    "read-only": lambda array: np.broadcast_to(array, array.shape),
    "big-endian": lambda array: array.astype(">f8"),
    "list of tensors": lambda array: list(torch.from_numpy(array)),
}


def log_p_no(h, rate, efficiency, n, times):
    model = nj.FermionNumberConserving(h, [nj.Loss(rate, efficiency=efficiency)])
    return nj.solve(model, model.product_state(n), times).log_p_no


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_double_precision(form):
    inputs = [[0.1, 0.7], [0.7, 0.3]], [0.1, 0.1], [0.3, 0.3], [0.9, 0.0], [1.1]
    result = log_p_no(*(FORMS[form](np.array(values)) for values in inputs))
    assert_close(result, math.log1p(0.27 * math.expm1(-0.11)), 1e-14)


@pytest.mark.parametrize(
    "h",
    [scipy.sparse.eye(2, format="csr"), torch.eye(2).to_sparse(), torch.eye(2, dtype=torch.int64)],
)
def test_sparse_integer_and_boolean_input(h):
    assert_close(log_p_no(h, 1, 1, [True, False], range(3)), [0, -1, -2], 1e-14)


def test_list_of_tensors_keeps_its_gradients():
    rate = double(0.3).requires_grad_()
    value = log_p_no(np.eye(2), [rate, 0.1], 1, [1, 0], [2.0])
    assert_close(torch.autograd.grad(value, rate)[0], -2, 1e-13)


def test_list_may_mix_real_and_complex_tensors():
    rows = [double([0, 1]), double([1, 0]) + 0j]
    assert_close(log_p_no(rows, 1, 1, [1, 0], [2.0]), -2, 1e-13)


def test_model_does_not_share_a_numpy_array():
    rate = np.array([0.5])
    model = nj.FermionNumberConserving([[0]], [nj.Loss(rate)])
    rate[0] = 9.0
    assert_close(nj.solve(model, model.product_state([1]), [2]).log_p_no, -1, 1e-14)


def test_rounding_in_a_hermitian_matrix_is_accepted_and_does_not_act_as_a_rate():
    h = torch.tensor([[1e-7j, 1], [1 + 1e-7j, 0.5]])
    assert_close(log_p_no(h, [0.0, 0.0], 1, [1, 0], [1e3]), 0, 1e-10)


def test_state_changed_in_place_is_unaffected_or_refused():
    model, C = nj.FermionNumberConserving([[0]], []), double([[0.5]])
    state = model.state(C)
    C.mul_(5)
    try:
        result = nj.solve(model, state, [1])
    except nj.InputError as refusal:
        assert "unphysical" in str(refusal)
    else:
        assert_close(result.occupations, 0.5, 1e-15)


@pytest.mark.parametrize(
    "times", [range(10**12), np.broadcast_to(1.0, 10**12), torch.zeros(1).expand(10**12)], ids=type
)
def test_more_times_than_memory_holds_are_refused_unread(times):
    model = nj.FermionNumberConserving(nj.chain(2), [nj.Loss(0.1)])
    with pytest.raises(nj.InputError, match=r"times, with 1e\+12 entries, would need about 16 TB"):
        nj.solve(model, model.vacuum(), times)


@pytest.mark.parametrize(
    "h", [scipy.sparse.eye(10**6), torch.zeros(1, 1).expand(10**6, 10**6)], ids=type
)
def test_more_sites_than_memory_holds_are_refused_unread(h):
    with pytest.raises(nj.InputError, match=r"h, with 1e\+12 entries, would need about 16 TB"):
        nj.FermionNumberConserving(h, [nj.Loss(0.1)])


def test_a_jump_prints_as_it_was_given():
    assert repr(nj.Loss(0.1, sites=[2], efficiency=0.5)) == "Loss(0.1, sites=[2], efficiency=0.5)"
    assert repr(nj.Gain([1, 2], name="in")) == "Gain(<shape (2,)>, efficiency=1, name='in')"
