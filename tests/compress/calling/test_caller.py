"""A `forward` may do anything that is legal in torch, and the process is left as it was found."""

import contextvars
import dataclasses
import logging
import random
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.attention.flex_attention import flex_attention
from torch.utils.checkpoint import checkpoint

import tnlayers as tl
from tests.compress.analysis.test_residual import Block
from tests.helpers import compress, error, mlp, params, same_weights, vectors
from tests.models import sentence_model, sentences
from tnlayers.compress._fitting import _streams

LOCK, STACK = threading.Lock(), []
CURRENT = contextvars.ContextVar("current")
OPTIONS = {"keep_params": 0.4, "formats": "lowrank"}


class Net(nn.Module):
    """`how(self, x)`, where the plain way is `last(middle(first(x))) + x`."""

    def __init__(self, how):
        super().__init__()
        torch.manual_seed(1)
        self.first, self.middle, self.last = mlp((32, 64, 32)), mlp((32, 48, 32)), nn.Linear(32, 32)
        self.register_buffer("scratch", torch.zeros(512, 32))
        self.how = how

    def body(self, x):
        return self.last(self.middle(self.first(x)))

    def forward(self, x):
        return self.how(self, x)


def plain(m, x):
    return m.body(x) + x


def tensor_on_self(m, x):
    m.skip = x
    return m.body(x) + m.skip


def hidden_on_self(m, x):
    m.kept = [m.first(x)]
    return m.last(m.middle(m.kept[0])) + x


def shape_on_self(m, x):
    m.shape = x.shape
    return m.last(m.middle(m.first(x)).view(m.shape)) + x


def in_a_buffer(m, x):
    m.scratch[: len(x)] = m.first(x)
    return m.last(m.middle(m.scratch[: len(x)].clone())) + x


def on_a_stack(m, x):
    STACK.append(x)
    return m.body(x) + STACK.pop()


def in_a_context_variable(m, x):
    token = CURRENT.set(x)
    y = m.body(x) + CURRENT.get()
    CURRENT.reset(token)
    return y


def with_a_lock(m, x):
    assert LOCK.acquire(timeout=5), "deadlock"
    y = plain(m, x)
    LOCK.release()
    return y


def with_backends(m, x):
    with sdpa_kernel(SDPBackend.MATH), torch.backends.cudnn.flags(enabled=False, benchmark=True):
        return plain(m, x)


def without_grad_inside(m, x):
    with torch.no_grad():
        hidden = m.first(x)
    return m.last(m.middle(hidden)) + x


def grad_off_for_good(m, x):
    torch.set_grad_enabled(False)
    return plain(m, x)


def through_numpy(m, x):
    return m.last(torch.from_numpy(m.middle(m.first(x)).numpy().copy())) + x


def in_a_thread(m, x):
    with ThreadPoolExecutor(1) as pool:
        return m.last(m.middle(pool.submit(m.first, x).result())) + x


def catching(m, x):
    try:
        return plain(m, x)
    except BaseException:
        return x


def with_new_tensors(m, x):
    scale = torch.tensor([0.5])
    scale *= 2
    return m.last(m.middle(m.first(x) * scale + torch.zeros(32))) + x


def reseeding(m, x):
    torch.manual_seed(5), random.seed(5), np.random.seed(5)  # noqa: NPY002
    return plain(m, x)


SAME_MODEL = [
    tensor_on_self,
    hidden_on_self,
    shape_on_self,
    on_a_stack,
    in_a_context_variable,
    with_a_lock,
    with_backends,
    catching,
    with_new_tensors,
    reseeding,
    lambda m, x: m.last(checkpoint(m.middle, m.first(x), use_reentrant=False)) + x,
    lambda m, x: checkpoint(m.body, x, use_reentrant=False) + x,
]
WITHOUT_ALL_GRADIENTS = [
    in_a_buffer,
    without_grad_inside,
    grad_off_for_good,
    through_numpy,
    in_a_thread,
    torch.inference_mode()(plain),
    lambda m, x: m.last(checkpoint(m.middle, m.first(x), use_reentrant=True)) + x,
    lambda m, x: plain(m, x).detach().numpy(),
    lambda m, x: torch.autocast("cpu")(plain)(m, x),
    lambda m, x: m.last(m.middle(m.first(x).where(torch.rand(len(x), 32) > 1e-4, 0))) + x,
]


def global_state():
    cuda, cudnn = torch.backends.cuda, torch.backends.cudnn
    return (
        [cuda.flash_sdp_enabled(), cuda.math_sdp_enabled(), cuda.mem_efficient_sdp_enabled()],
        [cudnn.enabled, cudnn.benchmark, cudnn.deterministic, cudnn.allow_tf32],
        [torch.backends.mha.get_fastpath_enabled(), torch.is_grad_enabled()],
        [torch.get_default_dtype(), torch.get_float32_matmul_precision()],
        [torch.get_rng_state().tolist(), random.getstate(), np.random.get_state()[1].tolist()],  # noqa: NPY002
    )


def uneven():
    torch.manual_seed(2)
    return vectors(9, 61)


def compressed_in_peace(model, **options):
    data = uneven()
    before = global_state()
    small = compress(model, data, **OPTIONS | options)
    assert global_state() == before and not STACK
    return small


@pytest.fixture(scope="module")
def expected():
    return compress(Net(plain), uneven(), **OPTIONS)


@pytest.mark.parametrize("how", SAME_MODEL)
def test_it_gives_the_model_that_a_plain_forward_gives(how, expected):
    small = compressed_in_peace(Net(how))
    assert same_weights(small, expected) and not tl.report(small).skipped
    assert vars(small).keys() == vars(expected).keys()


@pytest.mark.parametrize("how", WITHOUT_ALL_GRADIENTS)
@pytest.mark.filterwarnings("ignore:None of the inputs")
def test_it_compresses_where_gradients_or_values_differ(how, expected):
    small, (x,) = compressed_in_peace(Net(how), distill_steps=2), vectors(1)
    truth = Net(plain).body(x)
    assert error(small.body(x), truth) < 2 * error(expected.body(x), truth)


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.filterwarnings("ignore:None of the inputs")
def test_gains_of_a_checkpointed_transformer_are_right_or_said_to_be_skipped(reentrant):
    def forward(model, x):
        return checkpoint(model[1:], model[0](x), use_reentrant=reentrant)

    model = nn.Sequential(nn.Linear(16, 16), *(Block(norm_first=True) for _ in range(3))).eval()
    x = torch.randn(2000, 16)
    small = compress(model, x, forward=forward, keep_params=0.7)
    assert ("does not give" in " ".join(tl.report(small).skipped)) == reentrant
    assert reentrant or same_weights(small, compress(model, x, keep_params=0.7))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:flex_attention called without")
def test_operations_that_take_functions():
    def forward(m, x):
        heads = torch.cond(x.sum() > 0, torch.sin, torch.sin, (m.first(x),)).view(-1, 1, 2, 16)
        return m.last(m.middle(flex_attention(heads, heads, heads).flatten(1))) + x

    assert tl.report(compressed_in_peace(Net(forward))).output_error < 0.05


def test_a_layer_under_a_transform_stays_dense_and_says_so():
    model = Net(lambda m, x: m.last(m.middle(torch.vmap(m.first)(x))))
    reasons = {
        row.name: row.reason
        for row in tl.report(compressed_in_peace(model, keep_params=0.7)).layers
    }
    assert "torch.func" in reasons["first.0"] and reasons["middle.0"] is None


@pytest.mark.parametrize("by_backward", [False, True])
def test_a_model_that_takes_its_own_gradient(by_backward):
    def force(model, x):
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            if not by_backward:
                return torch.autograd.grad(model(x).sum(), x, create_graph=True)[0]
            model(x).sum().backward()
            return x.grad

    model, (x,) = nn.Sequential(nn.Linear(32, 64), nn.Tanh(), nn.Linear(64, 64)), vectors(1)
    small = compress(model, vectors(), forward=force, keep_params=0.6)
    assert params(small) <= 0.6 * params(model)
    assert tl.report(small).output_error == pytest.approx(
        error(force(small, x), force(model, x)), rel=0.3
    )


def test_a_forward_that_encodes_sentences(tmp_path):
    model, texts = sentence_model(tmp_path), sentences(96)
    lists = [texts[k : k + 8] for k in range(0, 96, 8)]
    for options in ({"convert_to_tensor": True}, {}):
        small = compress(model, lists, forward=lambda m, own, o=options: m.encode(own, **o))
        ours, dense = (own.encode(texts, convert_to_tensor=True) for own in (small, model))
        assert params(small) <= 0.75 * params(model) and error(ours, dense) < 0.2


def test_locks_and_computed_tensors_on_the_model_do_not_stop_a_copy(expected):
    def locked(m, x):
        with m.guards["lock"], m.condition:
            return hidden_on_self(m, x)

    model = Net(locked)
    model.guards, model.condition = {"lock": threading.Lock()}, threading.Condition()
    model(vectors(1)[0])
    assert same_weights(compressed_in_peace(model), expected)


def test_state_that_is_sized_by_the_first_batch():
    def remembering(m, x):
        if not hasattr(m, "state"):
            m.state = torch.zeros(len(x), 32)
        return m.body(torch.stack([x, m.state]).sum(0))

    small = compressed_in_peace(Net(remembering))
    assert small(torch.ones(5, 32)).shape == (5, 32)


def test_the_default_device_holds_in_every_pass():
    def making(m, x):
        assert torch.zeros(()).is_meta
        return plain(m, x)

    model, data = Net(making), uneven()
    torch.set_default_device("meta")
    try:
        small = compress(model, data, **OPTIONS)
    finally:
        torch.set_default_device(None)
    assert same_weights(small, compress(Net(plain), data, **OPTIONS))


def test_settings_that_a_forward_leaves_changed_are_put_back():
    def careless(m, x):
        torch.backends.cudnn.benchmark = True
        torch.backends.cuda.enable_flash_sdp(False)
        torch.set_float32_matmul_precision("high")
        return plain(m, x)

    compressed_in_peace(Net(careless))


def test_two_compressions_that_overlap_leave_everything_as_found(expected):
    inside, gates = [threading.Event() for _ in range(2)], [threading.Event() for _ in range(2)]

    def waiting(k):
        def forward(m, x):
            with sdpa_kernel(SDPBackend.MATH):
                inside[k].set()
                assert gates[k].wait(60)
                return plain(m, x)

        return forward

    models, data, runs = [Net(waiting(k)) for k in range(2)], uneven(), []
    before = global_state()
    with ThreadPoolExecutor(2) as pool:
        for k in range(2):  # The first to start is the first to end.
            runs.append(pool.submit(compress, models[k], data, **OPTIONS))
            assert inside[k].wait(60)
        for k in range(2):
            gates[k].set()
            assert same_weights(runs[k].result(), expected)
    assert global_state() == before


@pytest.mark.parametrize(("how", "is_slow"), [(in_a_buffer, True), (with_a_lock, False)])
def test_the_slow_way_is_taken_only_where_no_tape_holds_the_pass(how, is_slow, caplog):
    with caplog.at_level(logging.INFO, "tnlayers"):
        compressed_in_peace(Net(how))
    assert ("run again for each layer" in caplog.text) == is_slow


def test_the_slow_way_gives_the_same_model(expected, monkeypatch):
    def refuse(*args):
        raise _streams.NotReplayableError

    monkeypatch.setattr(_streams, "record", refuse)
    # It sees no skip, and so brackets the last layer's products in another way.
    torch.testing.assert_close(compressed_in_peace(Net(plain)).state_dict(), expected.state_dict())


@dataclasses.dataclass
class Batch:
    x: torch.Tensor
    weights: np.ndarray
    target: torch.Tensor


def test_a_batch_may_be_a_dataclass():
    def forward(model, batch):
        assert isinstance(batch.weights, np.ndarray)
        return model(batch.x)

    data = [Batch(x, np.ones(3), torch.full((len(x),), torch.nan)) for x in uneven()]
    used = tl.report(compress(Net(plain), data, forward=forward, **OPTIONS)).calibration
    assert used["samples"] + used["held_out_samples"] == 9 * 61
