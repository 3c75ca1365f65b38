"""Small networks whose layers are factorized before they are trained from scratch."""

from __future__ import annotations

import itertools
from typing import Any

from torch import nn

import tnlayers
from tnlayers.lightning import Distiller


class _Supervised(Distiller):
    """With all its weight on labels, a `Distiller` is a plain classifier, and needs no teacher."""

    def __init__(self, network: nn.Module, lr: float, weight_decay: float) -> None:
        super().__init__(network, label_weight=1.0, lr=lr, weight_decay=weight_decay)

    @property
    def network(self) -> nn.Module:
        return self.student


def _classes(spec: dict[str, Any]) -> int:
    if not spec["classes"]:
        raise tnlayers.CompressionError("this recipe needs labels: one folder for each class")
    return spec["classes"]


class Perceptron(_Supervised):
    """An image classifier of linear layers. Without a `format` it is the dense twin."""

    def __init__(
        self,
        spec: dict[str, Any],
        widths: tuple[int, ...] = (512, 512),
        format: str | None = "tt",
        keep_params: float = 0.05,
        dropout: float = 0.1,
        lr: float = 3e-3,
        weight_decay: float = 0.01,
    ) -> None:
        layers: list[nn.Module] = [nn.Flatten()]
        for inputs, outputs in itertools.pairwise((spec["channels"] * spec["size"] ** 2, *widths)):
            layers += [nn.Linear(inputs, outputs), nn.ReLU(), nn.Dropout(dropout)]
        network = nn.Sequential(*layers, nn.Linear(widths[-1], _classes(spec)))
        if format is not None:
            head = str(len(layers))
            network = tnlayers.factorize(network, format, keep_params=keep_params, exclude=head)
        super().__init__(network, lr, weight_decay)
        self.save_hyperparameters()


class ConvNet(_Supervised):
    """A stem, then two stages of two convolutions. Without a `format` it is the dense twin."""

    def __init__(
        self,
        spec: dict[str, Any],
        width: int = 64,
        format: str | None = "cp",
        rank: int = 32,
        lr: float = 5e-3,
        weight_decay: float = 0.05,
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
        super().__init__(network, lr, weight_decay)
        self.save_hyperparameters()


class NextWord(_Supervised):
    """Predicts a word from those before it (Bengio et al., 2003). Only the table is factorized."""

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
    ) -> None:
        network = nn.Sequential(
            nn.Embedding(spec["vocabulary"], dim),
            nn.Flatten(),
            nn.Linear(spec["context"] * dim, hidden),
            nn.GELU(),
            nn.Dropout(dropout),
            nn.Linear(hidden, spec["vocabulary"]),
        )
        # From the default of unit variance, a rare word would keep its random row for long.
        nn.init.normal_(network.get_parameter("0.weight"), std=0.3)
        if format is not None:
            network = tnlayers.factorize(network, format, rank=rank, include=nn.Embedding)
        super().__init__(network, lr, weight_decay)
        self.save_hyperparameters()
