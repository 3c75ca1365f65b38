"""torch's settings for the whole process, and the global generators: left as they were found.

A user's `forward` may change them, if only for a block. Two compressions that overlap would then
each put back what the other had set. So the first to start notes them, and the last restores them.
"""

from __future__ import annotations

import contextlib
import functools
import random
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

_FLAGS = {
    "cudnn": "enabled benchmark deterministic allow_tf32 fp32_precision",
    "cudnn.conv": "fp32_precision",
    "cudnn.rnn": "fp32_precision",
    "cuda.matmul": "fp32_precision allow_fp16_reduced_precision_reduction "
    "allow_bf16_reduced_precision_reduction",
    "mkldnn": "enabled deterministic",
    "mkldnn.matmul": "fp32_precision",
    "mkldnn.conv": "fp32_precision",
    "mkldnn.rnn": "fp32_precision",
    "opt_einsum": "enabled",
}
_ATTENTION_KERNELS = ("flash", "mem_efficient", "math", "cudnn")


class _State(NamedTuple):
    read: Callable[[], Any]
    write: Callable[[Any], object]


def _settings() -> Iterator[_State]:
    """A setting that sets others comes before them."""
    yield _State(torch.get_float32_matmul_precision, torch.set_float32_matmul_precision)
    for path, names in _FLAGS.items():
        owner = functools.reduce(getattr, path.split("."), torch.backends)
        for name in names.split():
            yield _State(*(functools.partial(own, owner, name) for own in (getattr, setattr)))
    for kernel in _ATTENTION_KERNELS:
        switches = f"{kernel}_sdp_enabled", f"enable_{kernel}_sdp"
        yield _State(*(getattr(torch.backends.cuda, own) for own in switches))
    yield _State(torch._C._get_sdp_priority_order, torch._C._set_sdp_priority_order)
    yield _State(torch.backends.mha.get_fastpath_enabled, torch.backends.mha.set_fastpath_enabled)
    yield _State(torch.get_default_dtype, torch.set_default_dtype)
    yield _State(torch.is_anomaly_enabled, torch.set_anomaly_enabled)
    yield _State(
        lambda: (
            torch.are_deterministic_algorithms_enabled(),
            torch.is_deterministic_algorithms_warn_only_enabled(),
        ),
        lambda both: torch.use_deterministic_algorithms(both[0], warn_only=both[1]),
    )


def _set_state(device: torch.device, state: torch.Tensor) -> None:
    torch.get_device_module(device).set_rng_state(state, device)


def _generators(accelerators: Iterable[torch.device]) -> dict[Any, _State]:
    states: dict[Any, _State] = {
        "torch": _State(torch.get_rng_state, torch.set_rng_state),
        "python": _State(random.getstate, random.setstate),
        "numpy": _State(np.random.get_state, np.random.set_state),
    }
    for device in accelerators:
        module = torch.get_device_module(device)
        states[device] = _State(
            functools.partial(module.get_rng_state, device),
            functools.partial(_set_state, device),
        )
    return states


def _value(setting: _State) -> Any:
    try:
        return setting.read()
    except RuntimeError:
        return None  # torch refuses to read an old flag of TF32 once a new one contradicts it.


def _restore(setting: _State, value: Any) -> None:
    if value is not None and _value(setting) != value:
        setting.write(value)


_lock = threading.Lock()
_users: set[object] = set()
_undo: dict[Any, Callable[[], object]] = {}


@contextlib.contextmanager
def globals_kept(accelerators: Iterable[torch.device]) -> Iterator[None]:
    user = object()
    try:
        with _lock:
            _users.add(user)
            for key, own in enumerate(_settings()):
                _undo.setdefault(key, functools.partial(_restore, own, _value(own)))
            for key, own in _generators(accelerators).items():
                _undo.setdefault(key, functools.partial(own.write, own.read()))
        yield
    finally:
        with _lock:
            _users.discard(user)
            for key in [] if _users else list(_undo):
                _undo.pop(key)()
