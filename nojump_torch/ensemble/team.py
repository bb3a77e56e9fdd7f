"""The processes that share a run, through torch.distributed. One process is a team of one."""

import atexit
import io
import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, Self, TypeAlias

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ..base.errors import InputError
from ..base.tensors import as_device

Parcel: TypeAlias = tuple[Mapping[str, np.ndarray], Mapping[str, Any]]
_METADATA = "metadata"


@dataclass(frozen=True)
class Team:
    """Rank 0 leads: it alone keeps the totals, writes the checkpoint and logs."""

    rank: int = 0
    size: int = 1

    @classmethod
    def join(cls, device: torch.device | None) -> Self:
        """The default process group, which is started first if a launcher has prepared one."""
        if not dist.is_available():
            return cls()
        if not dist.is_initialized() and int(os.environ.get("WORLD_SIZE", "1")) > 1:
            gpu = device if device is not None and device.type == "cuda" else None
            if gpu is not None:
                torch.cuda.set_device(gpu)
            dist.init_process_group("gloo" if gpu is None else "nccl", device_id=gpu)
            atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())
        return cls(dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else cls()

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def part(self, samples: range, shares: list[int]) -> range:
        """This rank's adjacent samples, in proportion to its share."""
        start, stop = (len(samples) * sum(shares[: self.rank + k]) // sum(shares) for k in (0, 1))
        return samples[start:stop]

    @contextmanager
    def together(self) -> Iterator[None]:
        """If the block raises on one rank, it does on all, so that none is left waiting."""
        try:
            yield
        except Exception as error:
            self._all_gather([isinstance(error, InputError), str(error) or repr(error)])
            raise
        for rank, fault in enumerate(self._all_gather(None)):
            if fault:
                kind = InputError if fault[0] else ChildProcessError
                raise kind(f"Rank {rank} stopped: {fault[1]}")

    def each(self, work: Callable[[], Any]) -> list[Any]:
        """What `work` returns on every rank. It must be something that JSON can hold."""
        with self.together():
            value = work()
        return self._all_gather(value)

    def lead(self, work: Callable[[], Any]) -> Any:
        """What `work` returns on the leader, where alone it runs."""
        return self.each(lambda: work() if self.leads else None)[0]

    def gather(self, parcel: Parcel) -> Iterator[Parcel]:
        """On the leader, the parcel of each rank in turn. Elsewhere, nothing."""
        if self.leads:
            yield parcel
        with self._contact():
            if not self.leads:
                payload = self._tensor(_encode(parcel))
                dist.send(self._length(payload), 0)
                dist.send(payload, 0)
            for rank in range(1, self.size if self.leads else 0):
                yield self._receive(partial(dist.recv, src=rank))

    def broadcast(self, parcel: Parcel) -> Parcel:
        """The leader's parcel."""
        with self._contact():
            if not self.leads:
                return self._receive(partial(dist.broadcast, src=0))
            if self.size > 1:
                payload = self._tensor(_encode(parcel))
                dist.broadcast(self._length(payload), 0)
                dist.broadcast(payload, 0)
            return parcel

    def sum(self, tensor: Tensor) -> Tensor:
        if self.size == 1:
            return tensor
        # all_reduce is silently wrong on a strided tensor.
        total = tensor.to(self._device, memory_format=torch.contiguous_format, copy=True)
        with self._contact():
            dist.all_reduce(total)
        return total.to(tensor.device)

    @property
    def _device(self) -> torch.device:
        if dist.get_backend() == "nccl":
            return torch.device("cuda", torch.cuda.current_device())
        return torch.device("cpu")

    def _tensor(self, data: bytes) -> Tensor:
        return torch.frombuffer(bytearray(data), dtype=torch.uint8).to(self._device)

    def _length(self, payload: Tensor) -> Tensor:
        return payload.new_tensor([len(payload)], dtype=torch.int64)

    def _receive(self, fill: Callable[..., Any]) -> Parcel:
        length = torch.zeros(1, dtype=torch.int64, device=self._device)
        fill(length)
        payload = length.new_empty(int(length), dtype=torch.uint8)
        fill(payload)
        return _decode(payload.numpy(force=True).tobytes())

    def _all_gather(self, message: Any) -> list[Any]:
        if self.size == 1:
            return [message]
        text = json.dumps(message).encode()
        with self._contact():
            longest = self._length(self._tensor(text))
            dist.all_reduce(longest, dist.ReduceOp.MAX)
            payload = self._tensor(text.ljust(int(longest)))  # all_gather needs equal sizes
            replies = [torch.empty_like(payload) for _ in range(self.size)]
            dist.all_gather(replies, payload)
        return [json.loads(reply.numpy(force=True).tobytes()) for reply in replies]

    @contextmanager
    def _contact(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            raise ConnectionError(
                f"Rank {self.rank} lost contact with another rank, which may have been killed. "
                "Run the job again; with a folder it resumes from its checkpoint."
            ) from error


def own_device(device: str | torch.device) -> torch.device:
    """The device, where a plain "cuda" under torchrun stands for this rank's own GPU."""
    is_shared = str(device) == "cuda" and "LOCAL_RANK" in os.environ
    return as_device(f"cuda:{os.environ['LOCAL_RANK']}" if is_shared else device)


def _encode(parcel: Parcel) -> bytes:
    arrays, metadata = parcel
    named: dict[str, Any] = {_METADATA: np.array(json.dumps(metadata)), **arrays}
    np.savez(stream := io.BytesIO(), **named)
    return stream.getvalue()


def _decode(data: bytes) -> Parcel:
    arrays = dict(np.load(io.BytesIO(data), allow_pickle=False))
    return arrays, json.loads(arrays.pop(_METADATA).item())
