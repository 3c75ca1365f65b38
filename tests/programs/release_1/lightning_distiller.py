"""Teach a factorized student with Lightning."""

import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import tnlayers
from tnlayers.lightning import Distiller

x = torch.randn(128, 20)
loader = DataLoader(TensorDataset(x, x[:, :3].argmax(1)), 32)
teacher = nn.Sequential(nn.Linear(20, 64), nn.ReLU(), nn.Linear(64, 3))
student = tnlayers.factorize(teacher, "lowrank", rank=2)
before = [p.detach().clone() for p in student.parameters()]
pl.Trainer(max_epochs=2, accelerator="cpu", logger=False).fit(
    Distiller(student=student, teacher=teacher), loader
)
assert not any(map(torch.equal, before, student.parameters()))
