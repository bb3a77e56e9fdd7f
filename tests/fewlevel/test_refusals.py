"""Input that would otherwise be misread or ignored."""

import numpy as np
import pytest
import qutip

import nojump_torch as nj


def test_a_list_that_qutip_would_sum_is_not_taken_for_a_batch():
    with pytest.raises(nj.InputError, match="stands for a sum"):
        nj.LindbladModel([qutip.sigmax(), qutip.sigmaz()], [qutip.destroy(2)])


def qubit():
    return nj.LindbladModel(qutip.sigmax(), [qutip.destroy(2)])


@pytest.mark.parametrize("name", ["jump_ops", "names"])
def test_channels_cannot_be_reassigned(name):
    with pytest.raises(AttributeError, match="Make a new LindbladModel"):
        setattr(qubit(), name, [])


def test_an_assigned_hamiltonian_keeps_its_size():
    model = qubit()
    model.H = np.eye(3)
    with pytest.raises(nj.InputError, match="H must be a square matrix"):
        nj.solve(model, [1, 0], [1.0])


def test_observables_add_no_batch_axes():
    with pytest.raises(nj.InputError, match=r"batch shape \(3,\), which the result's \(\) lacks"):
        nj.solve(qubit(), [1, 0], [1.0], observables={"q": np.ones((3, 2, 2))})


def test_a_stored_result_remembers_its_levels(tmp_path):
    nj.solve(qubit(), [1, 0], [1.0]).save(tmp_path / "result.npz")
    assert nj.Result.load(tmp_path / "result.npz").few_level
