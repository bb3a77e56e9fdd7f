import pytest
import qutip

import nojump_torch as nj


def test_a_list_that_qutip_would_sum_is_not_taken_for_a_batch():
    with pytest.raises(nj.InputError, match="stands for a sum"):
        nj.LindbladModel([qutip.sigmax(), qutip.sigmaz()], [qutip.destroy(2)])
