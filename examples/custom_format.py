"""A format of your own: a weight cut into 2 × 2 blocks, each of low rank.

python examples/custom_format.py
"""

import tempfile

import torch
from torch import nn

import tnlayers


class BlockLinear(tnlayers.FactorizedLinear):
    """Block (i, j) of the weight is `left[i, j] @ right[i, j]`. Odd sizes are padded with zeros."""

    def halves(self):
        return (self.out_features + 1) // 2, (self.in_features + 1) // 2

    def max_rank(self):
        return min(self.halves())

    def factor_shapes(self):
        rows, columns = self.halves()
        return {"left": (4, rows, self.rank), "right": (4, self.rank, columns)}

    def rebuild(self, factors):
        left, right = factors
        rows, columns = self.halves()
        blocks = (left @ right).view(2, 2, rows, columns)
        weight = blocks.transpose(1, 2).reshape(2 * rows, 2 * columns)
        return weight[: self.out_features, : self.in_features]

    def initial_factors(self, weight):
        # tnlayers goes on from here, under the norm that the calibration gives.
        rows, columns = self.halves()
        padded = nn.functional.pad(weight, (0, self.in_features % 2, 0, self.out_features % 2))
        blocks = padded.view(2, rows, 2, columns).transpose(1, 2).flatten(0, 1)
        U, S, Vh = torch.linalg.svd(blocks, full_matrices=False)
        scale = S[:, : self.rank].sqrt()
        return [U[..., : self.rank] * scale[:, None], scale[..., None] * Vh[:, : self.rank]]

    def forward(self, input):
        x = nn.functional.pad(input, (0, self.in_features % 2)).unflatten(-1, (2, self.halves()[1]))
        x = torch.einsum("...jc,ijrc->...ijr", x, self.right.unflatten(0, (2, 2)))
        y = torch.einsum("...ijr,ijor->...io", x, self.left.unflatten(0, (2, 2)))
        y = y.flatten(-2)[..., : self.out_features]
        return y.contiguous() if self.bias is None else y + self.bias.to(y.dtype)


def main():
    tnlayers.register_format("blocks", BlockLinear)
    # These weights have the structure, so the new format wins against the built-in ones.
    hidden = [BlockLinear(64, 64, rank=4).to_dense() for _ in range(2)]
    model, x = nn.Sequential(hidden[0], nn.ReLU(), hidden[1]), torch.randn(2048, 64)
    small = tnlayers.compress_model(model, [x], keep_params=0.3, progress=False)
    print(tnlayers.report(small))
    with tempfile.TemporaryDirectory() as folder:
        tnlayers.save(small, folder)
        return model, tnlayers.load(folder)


if __name__ == "__main__":
    main()
