"""A tagger with an LSTM between its table and its head."""

import torch
from torch import nn

import tnlayers


def size(model):
    return sum(p.numel() for p in model.parameters())


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.table, self.lstm = (
            nn.Embedding(400, 32, padding_idx=0),
            nn.LSTM(32, 16, batch_first=True),
        )
        self.head = nn.Linear(16, 9)

    def forward(self, ids):
        return self.head(self.lstm(self.table(ids))[0])


model, x = Net().eval(), torch.randint(400, (48, 10))
small = tnlayers.compress_model(model, [x], keep_params=0.7)
assert size(small) < size(model)
tnlayers.save(small, "small")
assert torch.equal(tnlayers.load("small", model=Net())(x), small(x))
