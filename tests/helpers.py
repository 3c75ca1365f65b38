"""Independent measures, and small trained-looking models."""

import itertools
import os
from pathlib import Path

import torch
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures"


def end_rank():
    """End a process of a group without the interpreter's shutdown.

    A Gloo thread that frees a tensor during the shutdown aborts the process (pytorch#179291).
    """
    torch.distributed.barrier()
    os._exit(0)


def error(approximation, truth):
    return float((approximation - truth).detach().norm() / truth.detach().norm())


def params(model):
    return sum(p.numel() for p in model.parameters())


def macs(model, *args, **kwargs):
    with torch.no_grad(), FlopCounterMode(display=False) as counter:
        model(*args, **kwargs)
    return counter.get_total_flops() // 2


def factorized(model):
    import tnlayers

    return {n: m for n, m in model.named_modules() if isinstance(m, tnlayers.FactorizedLayer)}


def mlp(widths=(32, 96, 96, 10)):
    layers = []
    for inputs, outputs in itertools.pairwise(widths):
        layers += [nn.Linear(inputs, outputs), nn.ReLU()]
    return nn.Sequential(*layers[:-1]).eval()


def vectors(count=4, size=64, features=32, rank=6):
    """Batches that lie close to a subspace, as real inputs do."""
    basis = torch.randn(rank, features, generator=torch.Generator().manual_seed(7))
    return [
        torch.randn(size, rank) @ basis + 0.01 * torch.randn(size, features) for _ in range(count)
    ]


class ConvNet(nn.Module):
    def __init__(self, width=16):
        super().__init__()
        self.stem = nn.Conv2d(3, width, 3, padding=1)
        self.block = nn.Sequential(
            nn.Conv2d(width, width, 3, padding=1, bias=False),
            nn.BatchNorm2d(width),
            nn.ReLU(inplace=True),
        )
        self.down = nn.Conv2d(width, 2 * width, 3, stride=2, padding=1)
        self.head = nn.Linear(2 * width, 10)

    def forward(self, x):
        x = self.stem(x).relu_()
        x = self.down(x + self.block(x)).relu()
        return self.head(x.view(len(x), x.shape[1], -1).mean(2))


def images(count=3, size=16):
    return [torch.randn(size, 3, 8, 8) for _ in range(count)]


def gpt(**options):
    import transformers

    config = transformers.GPT2Config(
        n_positions=32,
        n_embd=32,
        n_layer=2,
        n_head=2,
        bos_token_id=0,
        eos_token_id=0,
        **{"vocab_size": 97} | options,
    )
    return transformers.GPT2LMHeadModel(config).eval()


def tokens(count=4):
    return [torch.randint(1, 97, (8, 24)) for _ in range(count)]


def snapshot(model):
    """All that a call could change in a model, in a form that compares by value."""
    return (
        {
            name: tensor.detach().cpu().view(-1).view(torch.uint8).tolist()
            for name, tensor in model.state_dict().items()
        },
        [(name, id(p), p.requires_grad, p.grad is None) for name, p in model.named_parameters()],
        [
            (
                name,
                id(m),
                m.training,
                sorted(vars(m)),
                len(m._forward_hooks),
                len(m._forward_pre_hooks),
            )
            for name, m in model.named_modules()
        ],
    )


def compress(*args, **options):
    import tnlayers

    return tnlayers.compress_model(*args, progress=False, **options)


def same_weights(a, b):
    first, second = a.state_dict(), b.state_dict()
    return first.keys() == second.keys() and all(torch.equal(first[k], second[k]) for k in first)


def pairwise(cases, options=lambda case: case):
    """A few of `cases`, in which any two of their `options` that ever come together do so."""
    pairs = [set(itertools.combinations(enumerate(map(str, options(own))), 2)) for own in cases]
    missing, kept = set().union(*pairs), set()
    while missing:
        best = max(range(len(cases)), key=lambda k: len(pairs[k] & missing))
        missing -= pairs[best]
        kept.add(best)
    return [cases[k] for k in sorted(kept)]
