"""A second device, "guest", simulated on the CPU. Import it before any backward pass has run.

Its tensors are plain `torch.Tensor`s on torch's PrivateUse1 backend, over host memory, and every
kernel is the CPU's. As on CUDA: tensors of two devices may not meet (but for CPU scalars and
indices), a CPU generator is refused, `.numpy()` fails, and backward runs in the device's thread.
It also has what torch's sources say of CUDA:

- Convolutions are in TF32 by default, and the algorithm, and so the rounding, depends on the batch.
- Attention pads the rows of its mask, and its backward pass needs those strides.
- cuDNN's recurrent layers have no backward pass in evaluation mode.
- The allocator keeps what was freed, and the driver counts that as used.

`meter` counts its memory, the waits of the host for it, and the bytes that travel.
"""

import collections
import types
import weakref

import torch
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

aten, _CPU = torch.ops.aten, torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
meter = types.SimpleNamespace(held=0, peak=0, limit=float("inf"), waits=0, sent=0, fetched=0)
meter.calls, meter.before = collections.Counter(), lambda op, args: None
meter.reserved, CAPACITY = 0, 2**34


class _Module(types.ModuleType):
    is_initialized = is_available = staticmethod(lambda: True)
    _is_in_bad_fork = staticmethod(lambda: False)
    current_device, device_count = staticmethod(lambda: 0), staticmethod(lambda: 1)
    manual_seed_all = set_rng_state = synchronize = staticmethod(lambda *args: None)
    get_rng_state = staticmethod(lambda device=None: torch.get_rng_state())  # It shares the CPU's.
    get_amp_supported_dtype = staticmethod(lambda: [torch.float16, torch.bfloat16])
    memory_allocated = staticmethod(lambda device=None: meter.held)
    memory_reserved = staticmethod(lambda device=None: meter.reserved)
    mem_get_info = staticmethod(lambda device=None: (CAPACITY - meter.reserved, CAPACITY))


_setup_privateuseone_for_python_backend("guest", _Module("guest"))
GUEST = torch.device("guest", 0)


def _free(size):
    meter.held -= size


def _adopt(storage):
    size = storage.nbytes()
    if meter.held + size > meter.limit:
        raise torch.OutOfMemoryError("guest out of memory")
    alias = torch._C._construct_storage_from_data_pointer(storage.data_ptr(), GUEST, size)
    alias.host = storage
    meter.held += size
    meter.peak, meter.reserved = max(meter.peak, meter.held), max(meter.reserved, meter.held)
    weakref.finalize(alias, _free, size)
    return alias


def _point(tensor, storage, like):
    place = like.storage_offset(), like.shape, like.stride()
    aten.set_.source_Storage_storage_offset.redispatch(_CPU, tensor, storage, *place)
    torch._C._set_conj(tensor, like.is_conj())
    torch._C._set_neg(tensor, like.is_neg())
    return tensor


def _host(t):
    if t.device != GUEST:
        return t
    return _point(torch.empty(0, dtype=t.dtype, device="cpu"), t.untyped_storage().host, t)


def _guest(t):
    return _point(torch._C._acc.create_empty_tensor((0,), t.dtype), _adopt(t.untyped_storage()), t)


_INDEXED = {"index", "index_put", "index_put_", "_index_put_impl_"}
_WAITS = {"_local_scalar_dense", "nonzero", "equal", "masked_select", "bincount", "_unique2"}


def _in_tf32(t):
    """Rounded to ten binary digits."""
    if t.dtype != torch.float32:
        return t
    return ((t.view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


def _kernel(op):
    name = op._schema.name.removeprefix("aten::")

    def run(*args, **kwargs):
        meter.before(op, args)
        meter.calls[name] += 1
        meter.waits += name in _WAITS
        checked = [args[0], args[2:]] if name in _INDEXED else [args, kwargs]
        for leaf in tree_leaves(checked):
            if isinstance(leaf, torch._C.Generator):
                raise RuntimeError("Expected a 'guest' device type for generator but found 'cpu'")
            if (
                torch.is_tensor(leaf)
                and leaf.device != GUEST
                and (leaf.dim() or _writes(op, args, leaf))
            ):
                raise RuntimeError(
                    "Expected all tensors to be on the same device, but found at least two "
                    f"devices, guest:0 and {leaf.device}! (in {op})"
                )
        pairs = {}
        if not torch._C._should_allow_numbers_as_tensors(name):  # They came as wrapped tensors.
            args = [
                torch.tensor(a, device="cpu")
                if str(kind.type) == "Tensor" and isinstance(a, int | float | complex)
                else a
                for a, kind in zip(args, op._schema.arguments, strict=False)
            ]

        def down(t):
            twin = _host(t)
            pairs[id(twin)] = t, twin
            return twin

        def up(twin):
            if id(twin) not in pairs:
                return _guest(twin)
            t, storage = pairs[id(twin)][0], twin.untyped_storage()
            if (t.shape, t.stride()) != (twin.shape, twin.stride()):  # The kernel resized it.
                is_same = t.untyped_storage().nbytes() == storage.nbytes()
                _point(t, t.untyped_storage() if is_same else _adopt(storage), twin)
            return t

        args, kwargs = tree_map_only(torch.Tensor, down, (args, kwargs))
        is_rounded = name == "convolution" and torch.backends.cudnn.conv.fp32_precision == "tf32"
        if is_rounded and len(args[0]) > 1:
            args = [*map(_in_tf32, args[:2]), *args[2:]]
        if "device" in kwargs:
            kwargs["device"] = torch.device("cpu")
        return tree_map_only(torch.Tensor, up, op(*args, **kwargs))

    return run


def _writes(op, args, leaf):
    return op._schema.is_mutable and args and args[0] is leaf


def _copy(target, source, non_blocking=False):
    if torch.is_tensor(source) and source.device != target.device:
        meter.waits += 1
        meter.sent += source.nbytes * (target.device == GUEST)
        meter.fetched += source.nbytes * (target.device != GUEST)
    _host(target).copy_(_host(source) if torch.is_tensor(source) else source)
    return target


_VIEWS = {
    "as_strided",
    "view",
    "_reshape_alias",
    "unfold",
    "view_as_real",
    "view_as_complex",
    "set_",
}
_library = torch.library.Library("aten", "IMPL")
_names = torch._C._dispatch_get_registrations_for_dispatch_key("CPU")
for _name in (*_names, "aten::convolution", "aten::convolution_backward"):
    if _name.startswith("aten::"):
        _base, _, _overload = _name[6:].partition(".")
        _op = getattr(getattr(aten, _base), _overload or "default")
        _view = lambda *args, op=_op, **kwargs: op.redispatch(_CPU, *args, **kwargs)  # noqa: E731
        _library.impl(_op, _view if _base in _VIEWS else _kernel(_op), "PrivateUse1")
_library.impl("copy_", _copy, "PrivateUse1")


class _NeedsPaddedMask(torch.autograd.Function):
    @staticmethod
    def forward(ctx, output, mask):
        ctx.save_for_backward(mask)
        return output.clone()

    @staticmethod
    def backward(ctx, gradient):
        if any(stride % 8 for stride in ctx.saved_tensors[0].stride()[:-1]):
            raise RuntimeError("attn_bias is not correctly aligned")
        return gradient, None


def _attention(query, key, value, attn_mask=None, *args, **kwargs):
    op = aten.scaled_dot_product_attention.default
    output = op.decompose(query, key, value, attn_mask, *args, **kwargs)
    if attn_mask is None or not output.requires_grad:
        return output
    width = key.shape[-2]
    padded = torch.nn.functional.pad(attn_mask.detach().to(query.dtype), (0, -width % 8))
    padded = padded.contiguous()[..., :width].expand(*query.shape[:-1], width)
    return _NeedsPaddedMask.apply(output, padded)


def _refuse_backward(gradient):
    raise RuntimeError("cudnn RNN backward can only be called in training mode")


def _recurrent(op):
    place = [argument.name for argument in op._schema.arguments].index("train")

    def run(*args):
        results = op(*tree_map_only(torch.Tensor, torch.Tensor.cpu, args))
        for result in results:
            if result.requires_grad and not args[place]:
                result.register_hook(_refuse_backward)
        return tuple(result.to(GUEST) for result in results)

    return run


for _key in ("AutogradPrivateUse1", "PrivateUse1"):
    _library.impl("scaled_dot_product_attention", _attention, _key)
    for _base in (aten.lstm, aten.gru, aten.rnn_tanh, aten.rnn_relu):
        for _op in (_base.input, _base.data):
            _library.impl(_op, _recurrent(_op), _key)


# What a backend written in Python cannot supply: generators, streams, and an allocator.
class _Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        return torch._C.Generator("cpu" if torch.device(device).type == "guest" else device)


_clone = torch.UntypedStorage.clone
torch.UntypedStorage.clone = lambda s: _adopt(s.host.clone()) if s.device == GUEST else _clone(s)
torch.Generator = _Generator
torch.accelerator.synchronize = lambda device=None: None
torch.accelerator.empty_cache = lambda: setattr(meter, "reserved", meter.held)
# `Module.to` keeps tied parameters tied on CUDA; on this backend, only by swapping.
torch.__future__.set_swap_module_params_on_conversion(True)
