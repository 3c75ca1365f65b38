"""The rival of `effort="thorough"`: the normal fit, and then a plain loop of AdamW.

All weights are trained but the tables of embeddings, on the measure that is scored, with a short
warm-up and a linear decay. Images are cropped and mirrored at random.
"""

from __future__ import annotations

import copy
import itertools
import random
import statistics
import time
from collections.abc import Iterator

import torch
from torch import nn

import tnlayers

_WARM_UP = 5


def _steps(task, model: nn.Module, rate: float, steps: int) -> Iterator[None]:
    tables = (
        m for m in model.modules() if isinstance(m, nn.Embedding | tnlayers.FactorizedEmbedding)
    )
    frozen = {weight for table in tables for weight in table.parameters()}
    weights = [
        own for own in model.parameters() if own.requires_grad_(own not in frozen).requires_grad
    ]
    optimizer = torch.optim.AdamW(weights, rate, weight_decay=0, fused=True)
    samples, order = task.training_samples(), random.Random(0)
    epochs = (order.sample(samples, len(samples)) for _ in itertools.count())
    stream = itertools.chain.from_iterable(epochs)
    torch.manual_seed(0)
    for step in range(steps):
        batch = task.training_batch(stream)
        optimizer.param_groups[0]["lr"] = rate * min((step + 1) / _WARM_UP, 1 - step / steps)
        optimizer.zero_grad()
        task.divergences(model, batch).mean().backward()
        optimizer.step()
        yield


def steps_in(seconds: float, task, fit: nn.Module) -> int:
    """How many steps the loop takes in this time. Its schedule needs to know that beforehand."""
    ends = [time.perf_counter() for _ in _steps(task, copy.deepcopy(fit), 1e-7, 10)]
    return round(seconds / statistics.median(b - a for a, b in itertools.pairwise(ends)))


def train(task, fit: nn.Module, rate: float, steps: int) -> nn.Module:
    model = copy.deepcopy(fit)
    for _ in _steps(task, model, rate, steps):
        pass
    return model
