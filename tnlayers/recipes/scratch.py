"""Small networks whose layers are factorized before they are trained from scratch."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

from torch import nn

import tnlayers
from tnlayers.lightning import Distiller
from tnlayers.nn._machinery._shapes import split_size
from tnlayers.recipes._gpt import Transformer

__all__ = ["GPT", "ConvNet", "NextWord", "Perceptron", "Supervised"]


class Supervised(Distiller):
    """Trains any network on `(inputs, labels)`. With all its weight on labels, it needs no teacher.

    Args:
        lr, weight_decay: of AdamW; with `scale_rates`, those that suit the dense network.
    """

    def __init__(
        self,
        network: nn.Module,
        lr: float = 1e-3,
        weight_decay: float = 0.01,
        scale_rates: bool = True,
    ) -> None:
        super().__init__(
            network, label_weight=1.0, lr=lr, weight_decay=weight_decay, scale_rates=scale_rates
        )

    @property
    def network(self) -> nn.Module:
        return self.student


def _classes(spec: dict[str, Any]) -> int:
    if not spec["classes"]:
        raise tnlayers.CompressionError("this recipe needs labels: one folder for each class")
    return spec["classes"]


def _shapes(sizes: Sequence[int], modes: int | None, format: str) -> dict[int, Any]:
    has_modes = modes is not None and format in ("tt", "cp", "tucker", "tr")
    return {size: split_size(size, modes) for size in sizes} if has_modes else {}


class Perceptron(Supervised):
    """An image classifier of linear layers. Without a `format` it is the dense twin.

    Args:
        modes: into how many each width is split. Fewer modes take fewer MACs for their weights.
    """

    def __init__(
        self,
        spec: dict[str, Any],
        widths: tuple[int, ...] = (512, 512),
        format: str | None = "tt",
        keep_params: float = 0.05,
        dropout: float = 0.1,
        lr: float = 3e-3,
        weight_decay: float = 0.01,
        scale_rates: bool = False,
        keep_macs: float | None = None,
        modes: int | None = None,
    ) -> None:
        layers: list[nn.Module] = [nn.Flatten()]
        for inputs, outputs in itertools.pairwise((spec["channels"] * spec["size"] ** 2, *widths)):
            layers += [nn.Linear(inputs, outputs), nn.ReLU(), nn.Dropout(dropout)]
        network = nn.Sequential(*layers, nn.Linear(widths[-1], _classes(spec)))
        if format is not None:
            head = str(len(layers))
            sizes = spec["channels"] * spec["size"] ** 2, *widths
            options: Any = {"keep_params": keep_params, "keep_macs": keep_macs, "exclude": head}
            network = tnlayers.factorize(
                network, format, shapes=_shapes(sizes, modes, format), **options
            )
        super().__init__(network, lr, weight_decay, scale_rates)
        self.save_hyperparameters()


class ConvNet(Supervised):
    """A stem, then two stages of two convolutions. Without a `format` it is the dense twin."""

    def __init__(
        self,
        spec: dict[str, Any],
        width: int = 64,
        format: str | None = "cp",
        rank: int = 32,
        lr: float = 5e-3,
        weight_decay: float = 0.05,
        scale_rates: bool = False,
    ) -> None:
        layers: list[nn.Module] = []
        widths = (spec["channels"], width // 4, width // 2, width, width, width)
        for k, (inputs, outputs) in enumerate(itertools.pairwise(widths)):
            layers += [
                nn.Conv2d(inputs, outputs, 3, padding=1, bias=False),
                nn.BatchNorm2d(outputs),
            ]
            layers += [nn.ReLU(), nn.MaxPool2d(2)] if k in (0, 2) else [nn.ReLU()]
        head = [nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(width, _classes(spec))]
        network = nn.Sequential(*layers, *head)
        if format is not None:
            network = tnlayers.factorize(network, format, rank=rank, include=nn.Conv2d, exclude="0")
        super().__init__(network, lr, weight_decay, scale_rates)
        self.save_hyperparameters()


class NextWord(Supervised):
    """Predicts a word from those before it (Bengio et al., 2003). Only the table is factorized.

    Args:
        modes: as for `Perceptron`.
        keep_macs: a dense table takes no MACs. With this, the hidden layer is narrowed to pay for
            the lookups, until the network has this share of the dense twin's.
    """

    def __init__(
        self,
        spec: dict[str, Any],
        dim: int = 64,
        hidden: int = 128,
        format: str | None = "tucker",
        rank: int = 21,
        dropout: float = 0.2,
        lr: float = 2e-2,
        weight_decay: float = 0.1,
        scale_rates: bool = False,
        keep_macs: float | None = None,
        modes: int | None = None,
    ) -> None:
        words, context = spec["vocabulary"], spec["context"]
        table: Any = nn.Sequential(nn.Embedding(words, dim))
        # From the default of unit variance, a rare word would keep its random row for long.
        nn.init.normal_(table[0].weight, std=0.3)
        width = hidden
        if format is not None:
            shapes = _shapes((words, dim), modes, format)
            table = tnlayers.factorize(table, format, rank=rank, shapes=shapes)
            if keep_macs is not None:
                lookups = table[0].macs((1, context)) / (context * dim + words)
                width = math.floor(keep_macs * hidden - lookups)
        if width < 1:
            raise tnlayers.BudgetError(
                f"at rank {rank} the lookups alone take more than keep_macs={keep_macs}"
            )
        network = nn.Sequential(
            table[0],
            nn.Flatten(),
            nn.Linear(context * dim, width),
            nn.GELU(),
            nn.Dropout(dropout),
            nn.Linear(width, words),
        )
        super().__init__(network, lr, weight_decay, scale_rates)
        self.save_hyperparameters()


class GPT(Supervised):
    """A small transformer that predicts the next token. Without a `format` it is dense.

    Args:
        keep_params: the share that is kept of the blocks' linear layers.
        lr, weight_decay: those that suit a dense model. The factors' follow from them.
        shapes: as for `tnlayers.factorize`.
    """

    def __init__(
        self,
        spec: dict[str, Any],
        width: int = 128,
        depth: int = 2,
        heads: int = 4,
        format: str | None = "monarch",
        keep_params: float = 0.25,
        lr: float = 4e-3,
        weight_decay: float = 0.1,
        scale_rates: bool = True,
        shapes: dict[int, list[int]] | None = None,
    ) -> None:
        network = Transformer(spec["vocabulary"], spec["context"], width, depth, heads)
        if format is not None:
            tnlayers.factorize(
                network.blocks, format, keep_params=keep_params, shapes=shapes, inplace=True
            )
        super().__init__(network, lr, weight_decay, scale_rates)
        self.save_hyperparameters()
