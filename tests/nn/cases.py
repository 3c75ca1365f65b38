"""Each layer with a few sets of arguments; the shared suite runs on all of them."""

from dataclasses import dataclass, field

import torch
from torch import nn

import tnlayers as tl


@dataclass
class Case:
    cls: type
    dense_cls: type
    args: tuple
    options: dict = field(default_factory=dict)

    def __str__(self):
        return "-".join([self.cls.__name__, *map(str, self.args), *self.options])

    def layer(self, rank=3, **more):
        return self.cls(*self.args, **self.options, **more, rank=rank)

    def dense(self, **more):
        return self.dense_cls(*self.args, **self.options, **more)

    def input(self, batch=2, dtype=torch.float32):
        if self.dense_cls is nn.Embedding:
            return torch.randint(self.args[0], (batch, 7))
        shape = (3, self.args[0]) if self.dense_cls is nn.Linear else (self.args[0], 7, 6)
        return torch.randn(batch, *shape, dtype=dtype)


LINEAR = [tl.LowRankLinear, tl.TTLinear]
CONV = [tl.LowRankConv2d, tl.CPConv2d, tl.TuckerConv2d]
EMBEDDING = [tl.LowRankEmbedding, tl.TuckerEmbedding]

PLAIN = [
    *(Case(cls, nn.Linear, (24, 36)) for cls in LINEAR),
    *(Case(cls, nn.Conv2d, (6, 8, 3)) for cls in CONV),
    *(Case(cls, nn.Embedding, (36, 12)) for cls in EMBEDDING),
]
ALL = [
    *PLAIN,
    *(Case(cls, nn.Linear, (131, 17), {"bias": False}) for cls in LINEAR),
    *(
        Case(cls, nn.Conv2d, args, options)
        for cls in CONV
        for args, options in [
            ((6, 8, (3, 2)), {"stride": (2, 1), "padding": (1, 2), "bias": False}),
            ((6, 8, 3), {"padding": "same", "dilation": 2, "padding_mode": "reflect"}),
            ((6, 9, (2, 3)), {"groups": 3, "padding": "same", "padding_mode": "circular"}),
            ((4, 4, 3), {"groups": 4, "padding": 1, "padding_mode": "replicate"}),
            ((6, 8, 1), {"stride": 2, "padding": "valid"}),
        ]
    ),
    *(
        Case(cls, nn.Embedding, args, options)
        for cls in EMBEDDING
        for args, options in [
            ((131, 13), {"padding_idx": -2}),
            ((5, 6), {"padding_idx": 1, "max_norm": 1.5, "norm_type": 1.0}),
        ]
    ),
]
