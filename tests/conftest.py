import itertools
import math
import os

import hypothesis
import pytest
import torch

from tnlayers import SkeletonLinear
from tnlayers.compress._costs import Stopwatch
from tnlayers.compress._export import Served
from tnlayers.compress._modules import _registry

os.environ.setdefault("MPLBACKEND", "agg")
if "PYTEST_XDIST_WORKER" in os.environ:
    # There is a worker for each core. Processes that a test starts inherit this.
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None
)
hypothesis.settings.load_profile("seeded")

QUICK_CASES, QUICK_EXAMPLES = 2, 5


def pytest_addoption(parser):
    parser.addoption(
        "--quick", action="store_true", help=f"no slow tests, and {QUICK_CASES} cases of the others"
    )


def pytest_configure(config):
    if config.getoption("quick"):
        seeded = hypothesis.settings.get_profile("seeded")
        hypothesis.settings.register_profile("quick", seeded, max_examples=QUICK_EXAMPLES)
        hypothesis.settings.load_profile("quick")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("quick"):
        return
    cases = {}
    for item in items:
        if not any(map(item.get_closest_marker, ("slow", "hub", "install"))):
            cases.setdefault((item.path, item.originalname), []).append(item)
    spread = (own[:: math.ceil(len(own) / QUICK_CASES)] for own in cases.values())
    kept = set(itertools.chain(*spread))
    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = [item for item in items if item in kept]


@pytest.fixture(autouse=True, scope="session")
def _own_compiler_cache(tmp_path_factory):
    """torch's shared cache may hold code for a CPU of another vector width, which runs wrongly."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path_factory.mktemp("inductor")))
        yield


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


@pytest.fixture
def own_formats():
    """Formats that the test registers are gone afterwards."""
    before = list(_registry.FORMATS)
    yield
    _registry.FORMATS[:] = before


@pytest.fixture
def runtime_clock(monkeypatch):
    """A runtime in which a layer takes a nanosecond a weight, and a skeleton ten times that."""
    real = Served.time_layers

    def weights(module):
        return sum(own.numel() for own in module.parameters() if own.dim() > 1)

    def time_layers(self, layers, args, kwargs):
        assert all(own > 0 for own in real(self, layers[:2], args, kwargs))
        return [1e-9 * weights(own) * (1 + 9 * isinstance(own, SkeletonLinear)) for own in layers]

    def beside_dense(self, other, rounds):
        return tuple(1e-9 * weights(own or self.reference.model) for own in (None, other))

    monkeypatch.setattr(Served, "time_layers", time_layers)
    monkeypatch.setattr(Stopwatch, "beside_dense", beside_dense)
