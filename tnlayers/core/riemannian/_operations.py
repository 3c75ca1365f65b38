"""Projection, gradient, retraction and transport."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from tnlayers.core._kernels import (
    _checks,
    _sparse,
    exact_cores,
    is_sparse,
    pair_modes,
    tracks_gradient,
)
from tnlayers.core._matrix import CPMatrix, TTMatrix
from tnlayers.core._operations import dot, expanded
from tnlayers.core._tensor import Tensor
from tnlayers.core.riemannian._frame import Cores, Frame, flat
from tnlayers.core.riemannian._tangent import TangentVector

Objective = Callable[[Any], torch.Tensor]


def project(x: Tensor | TTMatrix, z: Any) -> TangentVector:
    """The orthogonal projection of `z` onto the tangent space at `x`.

    `z` has the shape of `x`, in any format: compressed, dense, sparse, or a tangent vector.

    >>> from tnlayers.core import rand
    >>> x = rand(4, 5, 6, ranks_tt=2, dtype=torch.float64)
    >>> torch.allclose(project(x, x).torch(), x.torch())
    True
    """
    frame = Frame.at(x)
    z = z.to_tensor() if hasattr(z, "to_tensor") else z
    if not isinstance(z, Tensor | TTMatrix | CPMatrix | torch.Tensor | np.ndarray):
        raise TypeError(f"z must be a tensor or a matrix, got {type(z).__name__}")
    if tuple(z.shape) not in (tuple(x.shape), tuple(x.shape[x.batch :])):
        raise ValueError(f"z has shape {tuple(z.shape)}, and the point {tuple(x.shape)}")
    if is_sparse(z) and isinstance(x, Tensor):
        keeps = tracks_gradient(z, *frame.cores)  # type: ignore[arg-type]
        return TangentVector(frame, differentiate(lambda t: dot(t, z).real, frame, keeps)[1])
    if isinstance(z, torch.Tensor | np.ndarray):
        dense = _checks.as_float_tensor(z, x.device)
        dense = _sparse.as_dense(dense).reshape(-1, *x.shape[x.batch :])
        if isinstance(x, TTMatrix):
            dense = pair_modes(dense, x.input_dims, x.output_dims)
        z = Tensor._of(exact_cores(dense), None, batch=True)
    elif getattr(z, "input_dims", None) != getattr(x, "input_dims", None):
        raise ValueError(f"z must be split into the modes of the point; got {z!r} and {x!r}")
    like = frame.cores[0]
    if z.dtype.is_complex and not like.is_complex():
        raise TypeError("z is complex and the point is real; give the point a complex dtype")
    nodes = expanded(flat(z), flat(x)._modes, len(like), like.dtype)._absorbed()
    return TangentVector(frame, frame.project(nodes))


def value_of(f: Objective, frame: Frame, cores: Cores) -> torch.Tensor:
    """`f` at these cores, as one real number for each member."""
    value, members = f(frame.wrap(cores)), len(cores[0])
    if not isinstance(value, torch.Tensor) or value.numel() != members or value.is_complex():
        got = f"{value.dtype}{list(value.shape)}" if isinstance(value, torch.Tensor) else value
        wanted = f"one for each of the {members} members" if frame.like.batch else "a single one"
        raise ValueError(f"f must return a torch tensor of real values, {wanted}; got {got}")
    return value.reshape(members)


def differentiate(f: Objective, frame: Frame, keeps_graph: bool) -> tuple[torch.Tensor, Cores]:
    """The value and the gradient, through a tangent vector that is zero (Novikov et al., 2022)."""
    with torch.enable_grad():
        deltas = [torch.zeros_like(core).requires_grad_() for core in frame.left]
        value = value_of(f, frame, frame.chain(deltas, plus_point=True))
        if not value.requires_grad:
            raise ValueError("the value of f has no gradient; compute it from its argument")
        found = torch.autograd.grad(
            value.sum(), deltas, create_graph=keeps_graph, retain_graph=True, materialize_grads=True
        )
    return value.detach(), frame.gauged(found)


def grad(f: Objective, x: Tensor | TTMatrix) -> TangentVector:
    """The Riemannian gradient of `f` at `x`. The Euclidean one is never formed.

    `f` is given `x` at twice its ranks, so it must depend on the tensor and not on its cores. It
    returns a real number, or one for each member of a batch. The result has a gradient if `x` does.
    """
    frame = Frame.at(x)
    return TangentVector(frame, differentiate(f, frame, tracks_gradient(*frame.cores))[1])


def _require_vector(v: Any) -> TangentVector:
    if not isinstance(v, TangentVector):
        raise TypeError(
            f"v must be a tangent vector, such as project gives; got {type(v).__name__}"
        )
    return v


def retract(x: Tensor | TTMatrix, v: TangentVector) -> Any:
    """`x + v`, rounded to the ranks of `x`."""
    frame = Frame.at(x)
    return frame.wrap(frame.retract(_require_vector(v)._in(frame)))


def transport(x: Tensor | TTMatrix, y: Tensor | TTMatrix, v: TangentVector) -> TangentVector:
    """`v`, a tangent vector at `x`, projected onto the tangent space at `y`."""
    _require_vector(v)._in(Frame.at(x))
    return project(y, v)
