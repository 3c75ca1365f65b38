import os

import hypothesis
import pytest
import torch

os.environ.setdefault("MPLBACKEND", "agg")
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(
    params=[
        "cpu",
        pytest.param(
            "cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA")
        ),
    ]
)
def device(request):
    """Where a test puts its inputs. It runs its calls under `torch.device("meta")`, so that a
    tensor made without `device=` lands elsewhere and fails."""
    return torch.device(request.param, 0) if request.param == "cuda" else torch.device("cpu")
