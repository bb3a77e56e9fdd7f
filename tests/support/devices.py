"""Checks of GPU habits that need no GPU."""

import traceback
from contextlib import ExitStack, contextmanager

import pytest
import torch
from torch.overrides import TorchFunctionMode, redispatch_function
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")

BACKWARD = {torch.Tensor.backward, torch.autograd.backward, torch.autograd.grad}
COPIES_TO_HOST = {torch.Tensor.tolist, torch.Tensor.cpu, torch.Tensor.numpy}
WAITING_OPERATIONS = {
    "_linalg_check_errors",
    "_linalg_eigh",
    "_linalg_eigvals",
    "_linalg_svd",
    "_local_scalar_dense",
    "_unique2",
    "allclose",
    "equal",
    "linalg_eig",
    "linalg_matrix_exp",
    "masked_select",
    "nonzero",
    "unique_consecutive",
    "unique_dim",
}


class _Calls(TorchFunctionMode):
    """Shows each torch call to `observe`, and keeps function modes on during backward.

    Torch would switch them off there, the default device among them.
    """

    def __init__(self, observe=lambda func: None):
        super().__init__()
        self.observe = observe

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func in BACKWARD:
            with self:
                return redispatch_function(func, types, args, kwargs or {})
        self.observe(func)
        return func(*args, **(kwargs or {}))


class _Operations(TorchDispatchMode):
    """Shows each operation, with all the tensors that it takes and makes, to `observe`."""

    def __init__(self, observe):
        super().__init__()
        self.observe = observe

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        with torch._C.DisableTorchFunction():
            output = func(*args, **(kwargs or {}))
            leaves = tree_leaves((args, kwargs, output))
            self.observe(func, [leaf for leaf in leaves if torch.is_tensor(leaf)])
        return output


@contextmanager
def strict_devices():
    """Fail on any tensor made without a device, forward or backward. Make the inputs first."""

    def reject_meta(operation, tensors):
        assert not any(t.is_meta for t in tensors), f"{operation}: a tensor has no device"

    with torch.device("meta"), _Calls(), _Operations(reject_meta):
        yield


class HostSyncs(ExitStack):
    """Records the calls that would make a GPU wait: ``with HostSyncs() as syncs: ...``.

    Attributes:
        places: For each of them, the operation and the line that asked for it.
    """

    def __enter__(self):
        self.places = []
        self.enter_context(_Calls(self._see_call))
        self.enter_context(_Operations(self._see_operation))
        return self

    @property
    def count(self):
        return len(self.places)

    def _see_call(self, func):
        if func in COPIES_TO_HOST:
            self._record(func.__name__)

    def _see_operation(self, operation, tensors):
        name = operation.overloadpacket.__name__
        masked = name == "index" and any(t.dtype == torch.bool for t in tensors[1:-1])
        if masked or name in WAITING_OPERATIONS:
            self._record(name)

    def _record(self, name):
        for frame, line in traceback.walk_stack(None):
            module = frame.f_globals["__name__"]
            if module != __name__ and module.partition(".")[0] != "torch":
                self.places.append(f"{name} at {module}:{line}")
                return
