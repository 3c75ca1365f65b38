"""Every layer under torch's compilers, exporters, transforms and parallel wrappers."""

import copy
import itertools

import pytest
import torch
from torch import nn

import tnlayers as tl
from tests.helpers import end_rank, pairwise
from tests.nn.cases import ALL, PLAIN, Case

plain = pytest.mark.parametrize("case", PLAIN, ids=str)
# Each class once, and each set of arguments once.
VARIED = [
    *PLAIN,
    *{str(c.choices[2]): c for c in ALL[len(PLAIN) :] if c.choices[0] == "TT"}.values(),
]
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


def value_and_gradients(function, layer, x):
    y = function(x)
    return y, torch.autograd.grad(y.square().sum(), list(layer.parameters()))


@pytest.mark.parametrize(
    "case", [*VARIED, Case(tl.TTEmbedding, (9, 6), {"scale_grad_by_freq": True})], ids=str
)
@pytest.mark.slow
def test_compile_takes_the_whole_graph_at_any_batch_size(case):
    layer = case.layer()
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    for x in (case.input(2), case.input(5)):
        torch.testing.assert_close(
            value_and_gradients(compiled, layer, x),
            value_and_gradients(layer, layer, x),
            atol=1e-3,
            rtol=1e-4,
        )


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.table = tl.TTEmbedding(200, 16, rank=2)
        self.linear = tl.TTLinear(16, 8, rank=2)
        self.conv = tl.CPConv2d(8, 4, 3, rank=3)

    def forward(self, ids):
        return self.conv(self.linear(self.table(ids)).permute(0, 3, 1, 2))


@pytest.mark.slow
def test_the_default_compiler_runs_a_network():
    model, ids = Network(), torch.randint(200, (2, 5, 5))
    with torch.no_grad():
        torch.testing.assert_close(torch.compile(model, fullgraph=True)(ids), model(ids))


@pytest.mark.parametrize(
    ("case", "strict"),
    pairwise(list(itertools.product(VARIED, [False, True])), lambda own: (*own[0].choices, own[1])),
    ids=str,
)
def test_export_takes_any_batch_size(case, strict):
    layer, shapes = case.layer(), ({0: torch.export.Dim("batch")},)
    program = torch.export.export(layer, (case.input(3),), dynamic_shapes=shapes, strict=strict)
    for x in (case.input(1), case.input(70)):
        torch.testing.assert_close(program.module()(x), layer(x))


def in_onnxruntime(layer, example, folder):
    import onnxruntime

    shapes = [{0: torch.export.Dim.DYNAMIC}] * len(example)
    path = folder / "layer.onnx"
    torch.onnx.export(
        layer.eval(), example, path, dynamo=True, dynamic_shapes=shapes, verbose=False
    )
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])

    def run(*inputs):
        feed = {own.name: x.numpy() for own, x in zip(session.get_inputs(), inputs, strict=True)}
        return torch.from_numpy(session.run(None, feed)[0])

    return run


@plain
@pytest.mark.slow
def test_onnx_takes_any_batch_size(case, tmp_path):
    layer = case.layer()
    run = in_onnxruntime(layer, (case.input(3),), tmp_path)
    for x in (case.input(1), case.input(9)):
        torch.testing.assert_close(run(x), layer(x))


@pytest.mark.parametrize("cls", [tl.TTLinear, tl.CPLinear])
@pytest.mark.slow
def test_onnx_keeps_a_large_layer_small(cls, tmp_path):
    layer, x = cls(2048, 2048, rank=4), torch.randn(200, 2048)
    torch.testing.assert_close(in_onnxruntime(layer, (x[:3],), tmp_path)(x), layer(x))
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) < 2048 * 2048 / 10


@pytest.mark.slow
def test_onnx_takes_ragged_bags(tmp_path):
    layer, ids = tl.TTEmbeddingBag(50, 6, mode="sum", rank=3), torch.randint(50, (11,))
    run = in_onnxruntime(layer, (ids[:7], torch.tensor([0, 2, 3])), tmp_path)
    offsets = torch.tensor([0, 1, 5, 9])
    torch.testing.assert_close(run(ids, offsets), layer(ids, offsets))


@plain
def test_torch_func_gives_per_sample_gradients_and_runs_an_ensemble(case):
    layers, x = [case.layer(), case.layer()], case.input(3)
    layer, weights = layers[0], dict(layers[0].named_parameters())

    def loss(weights, sample):
        return torch.func.functional_call(layer, weights, sample[None]).square().sum()

    each = torch.func.vmap(torch.func.grad(loss), (None, 0))(weights, x)
    expected = torch.autograd.grad(loss(weights, x[1]), list(weights.values()))
    torch.testing.assert_close([g[1] for g in each.values()], list(expected), atol=1e-4, rtol=1e-4)
    stacked = torch.func.stack_module_state(layers)
    both = torch.func.vmap(lambda *state: torch.func.functional_call(layer, state, x))(*stacked)
    torch.testing.assert_close(both, torch.stack([own(x) for own in layers]))


@pytest.mark.parametrize("case", ALL, ids=str)
def test_a_layer_on_the_meta_device_gives_shapes_and_comes_to_life(case):
    with torch.device("meta"):
        layer = case.layer()
    x = case.input()
    assert layer(x.to("meta")).shape == case.dense()(x).shape
    assert layer.weight.is_meta and layer.weight.shape == case.dense().weight.shape
    layer.to_empty(device="cpu").reset_parameters()
    assert 0 < float(layer(x).detach().std()) < 30


def _train_in_parallel(rank, store):
    torch.distributed.init_process_group("gloo", f"file://{store}", rank=rank, world_size=2)
    torch.set_num_threads(1)
    for case in PLAIN:
        torch.manual_seed(0)
        alone, x = case.layer(), case.input(4)
        wrapped = nn.parallel.DistributedDataParallel(copy.deepcopy(alone))
        wrapped(x.chunk(2)[rank]).square().mean().backward()
        alone(x).square().mean().backward()
        for ours, truth in zip(wrapped.parameters(), alone.parameters(), strict=True):
            torch.testing.assert_close(ours.grad, truth.grad)
    end_rank()


@pytest.mark.slow
def test_ddp_averages_the_gradient_of_every_factor(tmp_path):
    torch.multiprocessing.spawn(_train_in_parallel, (tmp_path / "store",), nprocs=2)
