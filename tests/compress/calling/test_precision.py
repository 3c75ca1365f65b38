"""Half precision on a CPU that has no instructions for it."""

import torch
import torch.nn.functional as F

from tnlayers.compress._calling._precision import WidenedProducts


def test_widened_products_give_half_precision_results():
    x, weight = torch.randn(8, 64).bfloat16(), torch.randn(16, 64).bfloat16()
    with WidenedProducts():
        y = F.linear(x, weight)
    torch.testing.assert_close(y, (x.double() @ weight.double().T).bfloat16())
