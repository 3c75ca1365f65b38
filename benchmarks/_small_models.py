"""Small networks of five kinds, each trained in seconds, with a score on data that it never saw.

Four read scikit-learn's digits (Alpaydin and Kaynak, UCI). The recommender learns made-up clicks.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score
from torch import nn

_DIGITS_TO_TRAIN = 1200
_IDS, _BAG, _CLICKS, _CLICKS_TO_TRAIN = 300, 4, 40_000, 30_000


class Trained(NamedTuple):
    model: nn.Module
    calibration: list[torch.Tensor]  # what it was trained on
    score: Callable[[nn.Module], float]  # accuracy or AUC, in points


def cnn() -> nn.Module:
    return nn.Sequential(
        *(nn.Unflatten(1, (1, 8, 8)), nn.Conv2d(1, 16, 3, padding=1), nn.ReLU()),
        *(nn.Conv2d(16, 32, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten()),
        *(nn.Linear(512, 64), nn.ReLU(), nn.Linear(64, 10)),
    )


def mlp() -> nn.Module:
    return nn.Sequential(
        *(nn.Linear(64, 256), nn.ReLU(), nn.Linear(256, 128), nn.ReLU()),
        *(nn.Linear(128, 64), nn.ReLU(), nn.Linear(64, 10)),
    )


class RowReader(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.lstm, self.head = nn.LSTM(8, 128, batch_first=True), nn.Linear(128, 10)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.head(self.lstm(x.view(-1, 8, 8))[0][:, -1])


class Transformer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.embed, self.places = nn.Linear(16, 64), nn.Parameter(torch.randn(4, 64) / 2)
        blocks = (nn.TransformerEncoderLayer(64, 4, 256, 0.0, batch_first=True) for _ in range(2))
        self.blocks, self.head = nn.Sequential(*blocks), nn.Linear(64, 10)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.head(self.blocks(self.embed(x.view(-1, 4, 16)) + self.places).mean(1))


class Recommender(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.history, self.items = nn.EmbeddingBag(_IDS, 64), nn.Embedding(_IDS // 3, 64)
        self.top = nn.Sequential(nn.Linear(192, 128), nn.ReLU(), nn.Linear(128, 1))
        for table in (self.history, self.items):
            nn.init.normal_(table.weight, std=0.1)

    def forward(self, ids: torch.Tensor) -> torch.Tensor:
        user, item = self.history(ids[:, 1:]), self.items(ids[:, 0])
        return self.top(torch.cat([user, item, user * item], 1))[:, 0]


def _clicks() -> tuple[torch.Tensor, torch.Tensor]:
    """An item is clicked as its hidden traits match those of the user's history."""
    past, items = torch.randn(_IDS, 4), torch.randn(_IDS // 3, 4)
    ids = torch.randint(_IDS, (_CLICKS, 1 + _BAG))
    ids[:, 0] //= 3
    match = (past[ids[:, 1:]].mean(1) * items[ids[:, 0]]).sum(1)
    return ids, torch.bernoulli((3 * match).sigmoid())


def _digits() -> tuple[torch.Tensor, torch.Tensor]:
    images, labels = map(torch.as_tensor, load_digits(return_X_y=True))
    order = torch.randperm(len(labels))
    return images[order].float() / 16, labels[order]


MODELS: dict[str, tuple[Callable[[], nn.Module], int]] = {  # with their epochs
    "CNN": (cnn, 30),
    "MLP": (mlp, 30),
    "LSTM": (RowReader, 30),
    "Transformer": (Transformer, 20),
    "Recommender": (Recommender, 4),
}


def train(name: str, seed: int) -> Trained:
    torch.manual_seed(seed)
    build, epochs = MODELS[name]
    ranks = build is Recommender
    (x, y), count = (_clicks(), _CLICKS_TO_TRAIN) if ranks else (_digits(), _DIGITS_TO_TRAIN)
    model, loss = build(), F.binary_cross_entropy_with_logits if ranks else F.cross_entropy
    optimizer = torch.optim.AdamW(model.parameters(), 3e-3)
    for _ in range(epochs):
        for batch in torch.randperm(count).split(64):
            optimizer.zero_grad()
            loss(model(x[batch]), y[batch]).backward()
            optimizer.step()

    @torch.no_grad()
    def score(model: nn.Module) -> float:
        output, truth = model(x[count:]), y[count:]
        if ranks:
            return 100 * float(roc_auc_score(truth, output))
        return 100 * float((output.argmax(1) == truth).float().mean())

    return Trained(model.eval(), list(x[:count].split(200)), score)
