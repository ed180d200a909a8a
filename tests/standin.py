"""A GPU without a GPU: tensors that claim torch's "meta" device, and compute on real values held on the CPU.

Like Apple's GPUs it has no float64, and like any it refuses to mix devices. It cannot show a missing kernel, CUDA's
autocast or a race.
"""

import time
from contextlib import contextmanager
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

from napari_rpnn.backend import caching, devices

aten, META, CPU = torch.ops.aten, torch.device("meta"), torch.device("cpu")
SEQUENCES = (list, tuple)
# These make the CPU wait, since it must learn a value or the size of the result.
WAITING = {"_local_scalar_dense", "nonzero", "masked_select", "equal", "_unique2"}


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, real):
        made = torch.Tensor._make_wrapper_subclass(
            cls, real.shape, real.stride(), real.storage_offset(), dtype=real.dtype, device=META
        )
        made.real_values = real
        return made

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        raise AssertionError(f"{function} ran in a thread that the stand-in does not watch")

    def tolist(self):
        return self.cpu().tolist()

    def __deepcopy__(self, memo):
        copied = self.detach().clone()
        return torch.nn.Parameter(copied, self.requires_grad) if isinstance(self, torch.nn.Parameter) else copied


def mapped(change, value):
    """Apply a change to each tensor among an operation's arguments or results. torch's own trees are slow."""
    if isinstance(value, torch.Tensor):
        return change(value)
    if isinstance(value, SEQUENCES):
        return (list if isinstance(value, list) else tuple)([mapped(change, item) for item in value])
    return {key: mapped(change, item) for key, item in value.items()} if isinstance(value, dict) else value


def real(tensor):
    return getattr(tensor, "real_values", tensor)


def tensors_in(values):
    found = []
    for value in values:
        if isinstance(value, torch.Tensor):
            found.append(value)
        elif isinstance(value, SEQUENCES):
            found += tensors_in(value)
    return found


class StandIn(TorchDispatchMode):
    """Computes for the device, and records what a real one would have had to do.

    Attributes:
        uploads: The shape of each tensor that went up.
        downloads: The shape of each that came down.
        waits: How often the CPU waited for the device, downloads included.
        operations: Every operation that ran on it.
        host_seconds: The processor time of those that ran on the CPU.
        before: Is called with each operation and its tensors, and may raise.
    """

    def __init__(self, before=None):
        super().__init__()
        self.uploads, self.downloads, self.waits, self.operations, self.before = [], [], 0, set(), before
        self.host_seconds = 0.0

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # Or torch would import its compiler, which takes seconds, only to turn it off.

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.overloadpacket.__name__, kwargs or {}
        tensors = tensors_in((*args, *kwargs.values()))
        there, target = [isinstance(tensor, OnDevice) for tensor in tensors], kwargs.get("device")
        if not any(there) and target != META:
            began, result = time.thread_time(), function(*args, **kwargs)
            self.host_seconds += time.thread_time() - began
            return result
        stays = there[0] if name == "copy_" else target != CPU
        if name in ("_to_copy", "copy_") and there[-1] != stays:
            (self.uploads if stays else self.downloads).append(tuple(tensors[-1].shape))
            self.waits += not stays
        else:
            assert all(own or tensor.ndim == 0 for own, tensor in zip(there, tensors, strict=True)), f"{name} mixes"
            self.waits += name in WAITING or (name == "index" and any(t.dtype == torch.bool for t in tensors[1:]))
            self.operations.add(function)
        if self.before:
            self.before(function, tensors)
        real_args, real_kwargs = mapped(real, args), mapped(real, kwargs) if kwargs else {}
        result = function(*real_args, **(real_kwargs | {"device": CPU} if target else real_kwargs))
        if not stays:
            return result

        def wrap(value):
            assert value.dtype != torch.float64, f"{name} makes float64"
            return OnDevice(value)

        if function._schema.is_mutable:
            return kwargs.get("out", args[0])
        wrapped = mapped(wrap, result)
        return return_and_correct_aliasing(function, args, kwargs, wrapped) if function.is_view else wrapped


@contextmanager
def stand_in(before=None):
    """Offer the stand-in as this machine's best device, in the calling thread."""
    caching.clear()
    # torch takes shortcuts for "meta" tensors that it builds from numbers, and leaves them without values.
    plain, setitem = torch.tensor, torch.Tensor.__setitem__

    def tensor(data, *, device=None, **options):
        return plain(data, **options).to(device)

    def assign(self, key, value):
        setitem(self, key, value if isinstance(value, torch.Tensor) else self.new_full((), value))

    with (
        mock.patch.object(devices, "available", return_value=["meta", "cpu"]),
        mock.patch.object(torch, "tensor", tensor),
        mock.patch.object(OnDevice, "__setitem__", assign),
        StandIn(before) as device,
    ):
        yield device
    caching.clear()
