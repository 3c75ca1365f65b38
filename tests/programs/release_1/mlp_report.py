"""Compress a network, and read its report."""

import json

import torch
from torch import nn

import tnlayers


def size(model):
    return sum(p.numel() for p in model.parameters())


model = nn.Sequential(nn.Linear(32, 96), nn.ReLU(), nn.Linear(96, 96), nn.ReLU(), nn.Linear(96, 8))

small = tnlayers.compress_model(model, [torch.randn(128, 32) for _ in range(4)], keep_params=0.5)
report = tnlayers.report(small)
print(report)
data = json.loads(json.dumps(report.to_dict()))
assert data["params"]["after"] == size(small) <= 0.5 * size(model)
assert 0 <= report.agreement <= 1 and report.macs.kept < 1 and report.latency_ms.after > 0
assert [layer.name for layer in report.layers] == ["0", "2", "4"]
assert "<table" in report.to_html()
