"""torch's own transformer, with a table that is tied to its head."""

import torch
from torch import nn

import tnlayers


def size(model):
    return sum(p.numel() for p in model.parameters())


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.table, self.head = nn.Embedding(120, 32), nn.Linear(32, 120)
        self.head.weight = self.table.weight
        self.encoder = nn.TransformerEncoder(
            nn.TransformerEncoderLayer(32, 4, 64, batch_first=True), 2
        )

    def forward(self, ids):
        return self.head(self.encoder(self.table(ids)))


model, x = Net().eval(), torch.randint(120, (32, 12))
small = tnlayers.compress_model(model, [x], keep_params=0.7)
assert size(small) < size(model)
tnlayers.save(small, "small")
assert torch.equal(tnlayers.load("small", model=Net())(x), small(x))
dense = Net().eval()
dense.load_state_dict(tnlayers.decompress(small).state_dict())
assert torch.allclose(dense(x), small(x), atol=1e-3)
