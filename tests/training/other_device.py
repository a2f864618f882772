"""A torch device for machines with no GPU. Torch has one slot for such a device, so it needs a process of its own.

Its tensors lie in ordinary memory, and each operation is done by the CPU's kernel. Like a GPU it refuses to mix them
with the CPU's, or to show them to NumPy, and it has a generator of its own. Like Apple's it has no float64, no sparse
tensors and no `log_ndtr`.
"""

from collections import Counter
from types import SimpleNamespace

import torch
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

aten = torch.ops.aten
#: How often each operation has run on the device.
calls = Counter()
generator = torch.Generator()

_setup_privateuseone_for_python_backend(
    "other",
    SimpleNamespace(
        is_available=lambda: True,
        is_initialized=lambda: True,
        current_device=lambda: 0,
        device_count=lambda: 1,
        _is_in_bad_fork=lambda: False,
        manual_seed=generator.manual_seed,
        manual_seed_all=generator.manual_seed,
        get_rng_state=lambda *_: generator.get_state(),
        set_rng_state=lambda state, *_: generator.set_state(state),
    ),
)
DEVICE = torch.device("other", 0)
_CPU_KERNEL = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_TAKE_CPU_TENSORS = ("_copy_from", "index", "index_put_", "_index_put_impl_")


def _on_cpu(value):
    """A tensor on the CPU with the same memory, or the CPU in place of the device."""
    if isinstance(value, torch.device):
        return torch.device("cpu")
    if not isinstance(value, torch.Tensor) or value.is_cpu:
        return value
    memory = value.untyped_storage().memory
    return torch.empty(0, dtype=value.dtype).set_(memory, value.storage_offset(), value.shape, value.stride())


def _on_device(source, tensor=None):
    """Give a tensor on the device, by default a new one, the memory of one on the CPU."""
    if source.dtype == torch.float64:
        raise TypeError("This device has no float64.")
    memory = source.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(memory.data_ptr(), DEVICE, memory.nbytes())
    storage.memory = memory
    tensor = torch._C._acc.create_empty_tensor((0,), source.dtype) if tensor is None else tensor
    layout = source.storage_offset(), source.shape, source.stride()
    aten.set_.source_Storage_storage_offset.redispatch(_CPU_KERNEL, tensor, storage, *layout)
    return tensor


def _refuse_mixing(name, arguments):
    if any(isinstance(value, torch.Tensor) and value.is_cpu and value.ndim for value in tree_leaves(arguments)):
        raise RuntimeError(f"Expected all tensors of {name} to be on the same device.")


def _run(operation, *args, **kwargs):
    name = operation.overloadpacket.__name__
    calls[name] += 1
    if name == "special_log_ndtr":
        raise NotImplementedError("This device has no log_ndtr.")
    if name == "_copy_from":
        _on_cpu(args[1]).copy_(_on_cpu(args[0]))
        return args[1]
    if name == "set_" and len(args) > 2:
        return _on_device(torch.empty(0, dtype=args[0].dtype).set_(args[1].memory, *args[2:]), args[0])
    _refuse_mixing(name, (args[0], args[2:]) if name in _TAKE_CPU_TENSORS else (args, kwargs))
    given = tree_leaves((args, kwargs))
    args, kwargs = tree_map(_on_cpu, (args, kwargs))
    originals = {id(alias): original for alias, original in zip(tree_leaves((args, kwargs)), given, strict=True)}
    if any(argument.name == "generator" for argument in operation._schema.arguments):
        kwargs["generator"] = generator
    return tree_map_only(torch.Tensor, lambda x: _on_device(x, originals.get(id(x))), operation(*args, **kwargs))


def _through_cpu(operation):
    """For an operation that takes another way on each device, and so is differentiated as on the CPU."""

    def run(*args):
        _refuse_mixing(operation, args)
        calls[operation.overloadpacket.__name__] += 1
        results = operation(*tree_map_only(torch.Tensor, torch.Tensor.cpu, args))
        return tree_map_only(torch.Tensor, lambda tensor: tensor.to(DEVICE), results)

    return run


_fallback, _kernels = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
_fallback.fallback(_run, "PrivateUse1")
for _operation in (aten.lstm.input, aten.convolution.default):
    _kernels.impl(_operation, _through_cpu(_operation), "AutogradPrivateUse1")
