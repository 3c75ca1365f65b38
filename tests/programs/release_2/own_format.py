"""A format of one's own."""

import torch
from torch import nn

import tnlayers


class Outer(tnlayers.FactorizedLinear):
    def max_rank(self):
        return min(self.in_features, self.out_features)

    def factor_shapes(self):
        return {"left": (self.out_features, self.rank), "right": (self.rank, self.in_features)}

    def rebuild(self, factors):
        return factors[0] @ factors[1]


tnlayers.register_format("outer", Outer)
model, x = nn.Sequential(nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 32)), torch.randn(128, 32)
small = tnlayers.compress_model(model, [x], keep_params=0.6, formats="outer")
tnlayers.save(small, "small")
assert isinstance(small[0], Outer) and torch.equal(tnlayers.load("small")(x), small(x))
