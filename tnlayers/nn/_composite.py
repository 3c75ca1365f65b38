"""Modules that hold their weights as child layers, so that each child can be factorized."""

from __future__ import annotations

from typing import Any

from torch import nn

from tnlayers.nn._base import FactorizedLayer


class Composite(nn.Module):
    """It stands in for a module, or a parameter, whose products are not layers of their own."""

    def packed(self) -> Any:
        """The equal dense module or parameter, of the kind that this one stands in for."""
        raise NotImplementedError

    def _recipe(self) -> dict[str, Any]:
        """Plain data from which, with the dense original, this module is made again."""
        raise NotImplementedError


def copied(values: Any, source: Any, share: bool = False) -> Any:
    """A parameter of these values, as trainable as `source`. With `share`, it is a view of them."""
    if values is None:
        return None
    values = values.detach()
    return nn.Parameter(values if share else values.clone(), source.requires_grad)


def dense_form(layer: Any) -> Any:
    return layer.to_dense() if isinstance(layer, FactorizedLayer) else layer
