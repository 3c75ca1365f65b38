"""`nn.MultiheadAttention` with its four projections as layers, so that each can be replaced."""

from __future__ import annotations

from typing import Any

import torch
import torch.nn.functional as F
from torch import nn

from tnlayers.nn._base import weights_of
from tnlayers.nn._composite import Composite, copied, dense_form
from tnlayers.nn._machinery._rebuilt import read_only
from tnlayers.nn._pair import linear_with

PROJECTIONS = ("q_proj", "k_proj", "v_proj", "out_proj")
_SETTINGS = (
    "embed_dim",
    "kdim",
    "vdim",
    "num_heads",
    "head_dim",
    "dropout",
    "batch_first",
    "add_zero_attn",
    "training",
)


class SplitAttention(Composite, nn.MultiheadAttention):
    """Computes what `attention` does. With `share`, its parameters are views of that one's."""

    q_proj: Any
    k_proj: Any
    v_proj: Any
    out_proj: Any

    def __init__(self, attention: Any, share: bool = False) -> None:
        nn.Module.__init__(self)
        # torch's fused kernels, which take one packed weight, stand back on seeing this.
        self._qkv_same_embed_dim = False
        for name in _SETTINGS:
            setattr(self, name, getattr(attention, name))
        for name in ("bias_k", "bias_v"):
            source = getattr(attention, name)
            self.register_parameter(name, copied(source, source, share))
        packed, biases = attention.in_proj_weight, attention.in_proj_bias
        for k, name in enumerate(PROJECTIONS[:3]):
            source = getattr(attention, f"{name}_weight") if packed is None else packed
            weight = copied(source if packed is None else source.chunk(3)[k], source, share)
            bias = copied(None if biases is None else biases.chunk(3)[k], biases, share)
            setattr(self, name, linear_with(weight, bias).train(self.training))
        last = attention.out_proj
        own = (copied(tensor, tensor, share) for tensor in (last.weight, last.bias))
        self.out_proj = linear_with(*own).train(self.training)

    @property
    def in_proj_weight(self) -> torch.Tensor:  # type: ignore[override]
        layers = self.q_proj, self.k_proj, self.v_proj
        made_of = [own for layer in layers for own in weights_of(layer)]
        return read_only(torch.cat([layer.weight for layer in layers]), made_of=made_of)

    @property
    def in_proj_bias(self) -> torch.Tensor | None:  # type: ignore[override]
        biases = [self.q_proj.bias, self.k_proj.bias, self.v_proj.bias]
        return None if biases[0] is None else read_only(torch.cat(biases), made_of=biases)

    def _recipe(self) -> dict[str, Any]:
        return {"class": "SplitAttention"}

    def packed(self) -> nn.MultiheadAttention:
        """The equal `nn.MultiheadAttention`, with parameters of its own."""
        layers = [getattr(self, name) for name in PROJECTIONS]
        *first, last = map(dense_form, layers)
        flags = (last.bias is not None, self.bias_k is not None, self.add_zero_attn)
        sizes = (self.kdim, self.vdim, self.batch_first, "meta")
        dense = nn.MultiheadAttention(self.embed_dim, self.num_heads, self.dropout, *flags, *sizes)
        if dense.in_proj_weight is None:
            for name, layer in zip(PROJECTIONS, first, strict=False):
                setattr(dense, f"{name}_weight", copied(layer.weight, layer.weight))
        else:
            dense.in_proj_weight = copied(torch.cat([p.weight for p in first]), first[0].weight)
        if last.bias is not None:
            dense.in_proj_bias = copied(torch.cat([p.bias for p in first]), first[0].bias)
        dense.out_proj.weight, dense.out_proj.bias = (
            copied(t, t) for t in (last.weight, last.bias)
        )
        dense.bias_k, dense.bias_v = (copied(t, t) for t in (self.bias_k, self.bias_v))
        return dense.train(self.training)

    def _mask(self, pairs: Any, padding: Any, like: torch.Tensor, extra: int) -> Any:
        """What is added to the scores (batch, heads, queries, keys), or `None`."""
        total = None
        if pairs is not None and pairs.dim() == 3:
            pairs = pairs.unflatten(0, (-1, self.num_heads))
        if padding is not None:
            padding = padding.reshape(-1, 1, 1, padding.shape[-1])
        for mask in (pairs, padding):
            if mask is not None:
                if mask.dtype == torch.bool:
                    mask = like.new_zeros(mask.shape).masked_fill(mask, -torch.inf)
                total = mask.to(like.dtype) if total is None else total + mask.to(like.dtype)
        return F.pad(total, (0, extra)) if extra and total is not None else total

    def forward(
        self,
        query: torch.Tensor,
        key: torch.Tensor,
        value: torch.Tensor,
        key_padding_mask: torch.Tensor | None = None,
        need_weights: bool = True,
        attn_mask: torch.Tensor | None = None,
        average_attn_weights: bool = True,
        is_causal: bool = False,
    ) -> tuple[torch.Tensor, torch.Tensor | None]:
        if is_causal and attn_mask is None:
            raise RuntimeError("is_causal is a hint about attn_mask, which must be given too")
        is_batch = query.dim() == 3

        def by_head(x: torch.Tensor, learnt: Any = None, zero: bool = False) -> torch.Tensor:
            # → (batch, heads, positions, head_dim)
            x = x[None] if not is_batch else x if self.batch_first else x.transpose(0, 1)
            if learnt is not None:
                x = torch.cat([x, learnt.to(x.dtype).expand(x.shape[0], 1, -1)], 1)
            x = F.pad(x, (0, 0, 0, 1)) if zero else x
            return x.unflatten(2, (self.num_heads, self.head_dim)).transpose(1, 2)

        q = by_head(self.q_proj(query))
        k = by_head(self.k_proj(key), self.bias_k, self.add_zero_attn)
        v = by_head(self.v_proj(value), self.bias_v, self.add_zero_attn)
        causal = bool(is_causal) and key_padding_mask is None and not need_weights
        extra = (self.bias_k is not None) + self.add_zero_attn
        mask = None if causal else self._mask(attn_mask, key_padding_mask, q, extra)
        dropout, weights = self.dropout if self.training else 0.0, None
        if need_weights:
            scores = (q * self.head_dim**-0.5) @ k.mT
            weights = F.dropout((scores if mask is None else scores + mask).softmax(-1), dropout)
            y = weights @ v
            weights = weights.mean(1) if average_attn_weights else weights
            weights = weights if is_batch else weights[0]
        else:
            y = F.scaled_dot_product_attention(q, k, v, mask, dropout, causal)
        y = y.transpose(1, 2) if self.batch_first or not is_batch else y.permute(2, 0, 1, 3)
        y = self.out_proj(y.flatten(2))
        return y if is_batch else y[0], weights
