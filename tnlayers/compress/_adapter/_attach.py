"""Adding terms to a torch model. A hook does it, so a layer may be of any class."""

from __future__ import annotations

import contextlib
import copy
import itertools
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import nn

from tnlayers.compress._adapter._term import Term
from tnlayers.compress._errors import CompressionError, brief, raise_if_out_of_memory
from tnlayers.compress._modules import evaluating

_CHILD = "correction"


def like_inputs(x: torch.Tensor, *modules: nn.Module) -> torch.Tensor:
    """`x` on the device and in the dtype of the first of these modules that shows any."""
    tensors = [own for m in modules for own in itertools.chain(m.parameters(), m.buffers())]
    device = tensors[0].device if tensors else x.device
    dtypes = (own.dtype for own in tensors if own.is_floating_point() and own.element_size() > 1)
    return x.to(device, next(dtypes, x.dtype) if x.is_floating_point() else None)


def plus_term(y: torch.Tensor, path: nn.Module, x: torch.Tensor) -> torch.Tensor:
    dtype = next(path.parameters()).dtype
    return y + path(x.to(dtype) if x.is_floating_point() else x).to(y.dtype)


def _add_correction(module: Any, args: Any, kwargs: Any, output: torch.Tensor) -> torch.Tensor:
    """Pickled models name this function, so it stays where it is."""
    return plus_term(output, module.correction, args[0] if args else next(iter(kwargs.values())))


def _host_of(term: Term, model: nn.Module) -> tuple[nn.Module, torch.Tensor]:
    """The layer for a term, and its output for the term's probe."""
    x, expected, dense = term.probe
    try:
        host = model.get_submodule(term.name)
        with torch.no_grad(), evaluating(host):
            output = host(like_inputs(x, host, model))
    except Exception as error:
        raise_if_out_of_memory(error)
        raise CompressionError(
            f"the correction was made for another model: this one has no such layer as "
            f"{term.name!r} ({brief(error)})"
        ) from error
    if hasattr(host, _CHILD):
        raise CompressionError(f"{term.name!r} has a correction already")
    near = 0.5 * expected.norm() + 2 * (dense - expected).norm()
    if output.shape != expected.shape or (output.float().cpu() - expected).norm() > near:
        raise CompressionError(
            f"the correction was made for another model: {term.name!r} has other outputs here"
        )
    return host, output


def _join(terms: Sequence[Term], hosts: Sequence[tuple[nn.Module, torch.Tensor]]) -> list[Any]:
    handles = []
    for term, (host, output) in zip(terms, hosts, strict=True):
        host.add_module(_CHILD, copy.deepcopy(term.path).to(output.device))
        handles.append(host.register_forward_hook(_add_correction, with_kwargs=True, prepend=True))
    return handles


def attach(terms: Sequence[Term], model: nn.Module) -> None:
    """Nothing changes unless every term has its layer."""
    hosts = [_host_of(term, model) for term in terms]
    strayed = rounding = 0.0
    for term, (_, output) in zip(terms, hosts, strict=True):
        _, quantized, dense = term.probe
        strayed += float((output.float().cpu() - quantized).square().sum())
        rounding += float((dense - quantized).square().sum())
    if strayed > 0.5 * rounding:
        warnings.warn(
            "this model's weights are not the quantized ones that the correction was made for, so "
            "it will do harm here",
            stacklevel=3,
        )
    _join(terms, hosts)


@contextlib.contextmanager
def attached(terms: Sequence[Term], model: nn.Module) -> Iterator[None]:
    """Afterwards the model is as it was."""
    hosts = [_host_of(term, model) for term in terms]
    handles = _join(terms, hosts)
    try:
        yield
    finally:
        for handle, (host, _) in zip(handles, hosts, strict=True):
            handle.remove()
            delattr(host, _CHILD)
