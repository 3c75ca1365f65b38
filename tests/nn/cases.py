"""Each layer with a few sets of arguments; the shared suite runs on all of them."""

import re
from dataclasses import dataclass, field

import torch
from torch import nn

import tnlayers as tl
from examples.custom_format import BlockLinear
from tests.helpers import pairwise


@dataclass
class Case:
    cls: type
    args: tuple
    options: dict = field(default_factory=dict)

    def __str__(self):
        return "-".join([self.cls.__name__, *map(str, self.args), *self.options])

    @property
    def dense_cls(self):
        return getattr(nn, re.search(r"Linear|Conv.*|Embedding.*", self.cls.__name__)[0])

    @property
    def choices(self):
        """The format, the kind of layer, and its arguments whatever its number of axes."""
        kind = self.dense_cls.__name__
        padding = self.options.get("padding")
        settings = [
            *self.options,
            padding if isinstance(padding, str) else "",
            self.args[2:] == (1,),
        ]
        return self.cls.__name__.removesuffix(kind), kind, (self.args[:2], settings)

    @property
    def takes_ids(self):
        return "Embedding" in self.cls.__name__

    @property
    def has_core_form(self):
        return self.cls.factorized is not tl.FactorizedLayer.factorized

    def layer(self, rank=3, **more):
        return self.cls(*self.args, **self.options, **more, rank=rank)

    def dense(self, **more):
        return self.dense_cls(*self.args, **self.options, **more)

    def input(self, batch=2, dtype=torch.float32):
        if self.takes_ids:
            return torch.randint(self.args[0], (batch, 7))
        if self.dense_cls is nn.Linear:
            return torch.randn(batch, 3, self.args[0], dtype=dtype)
        extent = (7, 6, 5)[: int(self.cls.__name__[-2])]
        return torch.randn(batch, self.args[0], *extent, dtype=dtype)


def named(suffix):
    names = [name for name in tl.__all__ if name.endswith(suffix)]
    return [getattr(tl, name) for name in names if not name.startswith("Factorized")]


LINEAR, EMBEDDING = [*named("Linear"), BlockLinear], named("Embedding")
CONV = {axes: named(f"Conv{axes}d") for axes in (1, 2, 3)}
TRANSPOSED = [cls for axes in (1, 2, 3) for cls in named(f"ConvTranspose{axes}d")]


def conv_arguments(n):
    stride, padding = (2, 1, 1)[:n], (1, 2, 0)[:n]
    return [
        ((6, 8, (3, 2, 2)[:n]), {"stride": stride, "padding": padding, "bias": False}),
        ((6, 8, 3), {"padding": "same", "dilation": 2, "padding_mode": "reflect"}),
        ((6, 8, (4, 3, 2)[:n]), {"padding": "same", "dilation": (1, 2, 1)[:n]}),
        ((6, 9, (2, 3, 1)[:n]), {"groups": 3, "padding": "same", "padding_mode": "circular"}),
        ((4, 4, 3), {"groups": 4, "padding": 1, "stride": 2, "padding_mode": "replicate"}),
        ((6, 8, 1), {"stride": 2, "padding": "valid"}),
        ((6, 8, 1), {"stride": 2, "padding": padding}),
    ]


BAGS = [tl.TTEmbeddingBag, tl.LowRankEmbeddingBag]
PLAIN = [
    *(Case(cls, (24, 36)) for cls in LINEAR),
    *(Case(cls, (6, 8, 3)) for classes in CONV.values() for cls in classes),
    *(Case(cls, (6, 8, 3)) for cls in TRANSPOSED),
    *(Case(cls, (36, 12)) for cls in (*EMBEDDING, *BAGS)),
]
_VARIANTS = [
    *(Case(cls, (131, 17), {"bias": False}) for cls in LINEAR),
    *(Case(cls, *own) for n in CONV for cls in CONV[n] for own in conv_arguments(n)),
    *(
        Case(cls, args, options)
        for cls in (*EMBEDDING, *BAGS)
        for args, options in [
            ((131, 13), {"padding_idx": -2}),
            ((5, 6), {"padding_idx": 1, "max_norm": 1.5, "norm_type": 1.0}),
        ]
    ),
    *(
        Case(cls, (6, 8, 3), options)
        for cls in TRANSPOSED
        for options in [
            {"stride": 2, "padding": 1, "output_padding": 1, "bias": False},
            {"groups": 2, "dilation": 2, "stride": 3},
        ]
    ),
    *(Case(c, (9, 6), {"mode": m, "padding_idx": 2}) for c in BAGS for m in ("sum", "max")),
]


ALL = [*PLAIN, *pairwise(_VARIANTS, lambda case: (*case.choices, case.options.get("mode")))]
