"""Each change of structure is tried on the whole calibration, in both modes, before it is made."""

import copy
import dataclasses
import math
import types

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import tnlayers as tl
from tests.helpers import compress, error, factorized, params, snapshot
from tnlayers.compress._rehearsal import _batches
from tnlayers.compress._steps import _calibrate, _measure


class Net(nn.Module):
    """`end(self, x, hidden)`. Few hidden units matter, so narrowing is by far the best choice."""

    def __init__(self, end, **more):
        super().__init__()
        self.up, self.down, self.end = nn.Linear(16, 64), nn.Linear(64, 16), end
        self.down.weight.data[:, 6:] = 0
        self.more = nn.ModuleDict(more)

    def forward(self, x):
        return self.end(self, x, self.up(x).relu())


def batches(count=6, size=64):
    """The last one alone has large values."""
    return [torch.randn(size, 16) + 3 * (k == count - 1) for k in range(count)]


def is_rare(x):
    return bool(x.mean() > 2)


def assert_keeps_its_width(model, data, why, **options):
    before = snapshot(model)
    small = compress(model, data, keep_params=0.85, **options)
    assert small.down.in_features == 64 and params(small) < params(model)
    assert snapshot(model) == before
    assert any("'down' were not narrowed" in own and why in own for own in tl.report(small).skipped)
    return small


def test_a_plain_chain_is_narrowed_with_dropout_and_batch_norm_in_it():
    more = {"norm": nn.BatchNorm1d(64), "drop": nn.Dropout(0.5)}
    model = Net(
        lambda m, x, h: F.dropout(m.down(m.more.drop(m.more.norm(h))), 0.3, m.training), **more
    )
    small = compress(model, batches(), keep_params=0.5, formats="narrow")
    assert small.down.in_features < 32 and not tl.report(small).skipped
    assert not small.more.norm.running_mean.any() and not model.more.norm.running_mean.any()


COUNTING = {
    "by the layer": lambda m, x, h: m.down(h) / math.sqrt(m.down.in_features),
    "by the first layer": lambda m, x, h: m.down(h) + m.up.out_features,
    "by the tensor": lambda m, x, h: m.down(h) / h.shape[-1],
    "by the weight": lambda m, x, h: m.down(h) / m.down.weight.shape[1],
    "past a threshold": lambda m, x, h: m.down(h) * (1 + (h.shape[-1] < 12)),
    "in a rare batch": lambda m, x, h: m.down(h) / (h.shape[-1] if is_rare(x) else 1),
    "in training": lambda m, x, h: m.down(h) / (h.shape[-1] if m.training else 1),
}


@pytest.mark.parametrize("kind", COUNTING)
def test_units_that_are_counted_stay(kind):
    model, data = Net(COUNTING[kind]).eval(), batches()
    small = assert_keeps_its_width(model, data, "computes something else")
    for mode in (False, True):
        assert all(error(small.train(mode)(x), model.train(mode)(x)) < 0.1 for x in data)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
def test_a_small_change_of_scale_is_seen_in_any_precision(dtype):
    model = Net(lambda m, x, h: x + m.down(h) * (1 + h.shape[-1] / 640)).eval().to(dtype)
    assert_keeps_its_width(model, [x.to(dtype) for x in batches()], "computes something else")


RARE_READERS = {
    "mean": lambda m, x, h: m.down(h) + (h.mean(1, keepdim=True) if is_rare(x) else 0),
    "layer": lambda m, x, h: m.down(h) + (m.more.side(h) if is_rare(x) else 0),
    "second call": lambda m, x, h: m.down(h) + (m.up(-x).amax(1, True) if is_rare(x) else 0),
}


@pytest.mark.parametrize("kind", RARE_READERS)
@pytest.mark.parametrize("form", ["list", "generator", "long list", "costly"])
def test_units_that_a_rare_batch_reads_stay(kind, form, monkeypatch):
    more = {"side": nn.Linear(64, 1)} if kind == "layer" else {}
    model, data = Net(RARE_READERS[kind], **more).eval(), batches(45 if form == "long list" else 12)
    if form == "costly":
        monkeypatch.setattr(_batches, "_CHEAP_MACS", 0)
    small = assert_keeps_its_width(model, iter(data) if form == "generator" else data, "elsewhere")
    assert error(small(data[-1]), model(data[-1])) < 0.2


def test_a_costly_model_is_rehearsed_once_for_each_of_its_paths(monkeypatch):
    monkeypatch.setattr(_batches, "_CHEAP_MACS", 0)
    sizes, verify = [], _measure.require_as_fitted
    monkeypatch.setattr(
        _measure,
        "require_as_fitted",
        lambda *a: sizes.extend(map(len, a[0].batches_for(True))) or verify(*a),
    )
    assert_keeps_its_width(Net(COUNTING["in a rare batch"]).eval(), batches(20), "something else")
    assert sizes == [2, 64]


@pytest.mark.parametrize("is_rarely", [False, True])
def test_a_head_for_training_keeps_its_inputs(is_rarely):
    def end(m, x, h):
        is_on = m.training and (is_rare(x) or not is_rarely)
        return (m.down(h), m.more.aux(h)) if is_on else m.down(h)

    model, data = Net(end, aux=nn.Linear(64, 3)).eval(), batches()
    small = assert_keeps_its_width(model, data, "does not run in training mode").train()
    sum(own.sum() for own in small(data[-1])).backward()
    assert all(parameter.grad is not None for parameter in small.parameters())


def test_a_head_that_needs_targets_keeps_its_inputs():
    class Supervised(Net):
        def forward(self, x, targets=None):
            hidden = self.up(x).relu()
            return self.down(hidden) if targets is None else self.more.aux(hidden) - targets

    model = Supervised(None, aux=nn.Linear(64, 3)).eval()
    small = assert_keeps_its_width(model, batches(), "'more.aux', which no batch calls")
    assert small(torch.ones(2, 16), 1.0).shape == (2, 3)


@dataclasses.dataclass(frozen=True, slots=True)
class Slotted:
    y: torch.Tensor
    hidden: torch.Tensor


@dataclasses.dataclass
class Nested:
    parts: dict


class Bare:
    def __init__(self, y, hidden):
        self.y, self._hidden, self.itself = y, hidden, self


RETURNED = {
    "dataclass": (lambda y, h: Nested({"a": [y, Slotted(y, h)]}), lambda o: o.parts["a"][1].hidden),
    "in a tuple": (lambda y, h: (y, Slotted(y, h)), lambda o: o[1].hidden),
    "namespace": (lambda y, h: types.SimpleNamespace(y=y, h=h), lambda o: o.h),
    "all of the output": (
        lambda y, h: Nested({"hidden_states": [y, h]}),
        lambda o: o.parts["hidden_states"][1],
    ),
    "object": (Bare, lambda o: o._hidden),
    "distribution": (
        lambda y, h: (y, torch.distributions.Normal(h, 1.0, validate_args=False)),
        lambda o: o[1].mean,
    ),
    "hidden states": (
        lambda y, h: {"logits": y, "hidden_states": (h,)},
        lambda o: o["hidden_states"][0],
    ),
}


@pytest.mark.parametrize("kind", RETURNED)
def test_hidden_units_that_are_returned_keep_their_shape(kind):
    wrap, read = RETURNED[kind]
    small = compress(Net(lambda m, x, h: wrap(m.down(h), h)).eval(), batches(), keep_params=0.8)
    assert read(small(torch.ones(2, 16))).shape == (2, 64) and tl.report(small).agreement > 0.5


def test_a_forced_width_that_fails_its_rehearsal_is_refused_with_the_reason():
    with pytest.raises(tl.CompressionError, match=r"narrow 'up', but with fewer hidden units"):
        compress(Net(COUNTING["by the tensor"]), batches(), overrides={"up": ("narrow", 8)})


def test_only_the_chain_at_fault_keeps_its_width():
    blocks = [Net(lambda m, x, h: x + m.down(h)) for _ in range(4)]
    blocks[2].end = lambda m, x, h: x + m.down(h) * 64 / h.shape[-1]
    small = compress(nn.Sequential(*blocks), batches(), keep_params=0.5, formats="narrow")
    assert [block.down.in_features == 64 for block in small] == [False, False, True, False]
    reasons = {row.name: row.reason for row in tl.report(small).layers}
    assert "computes something else" in reasons["2.down"]


@pytest.mark.parametrize("between", ["snake", "log"])
def test_decompress_adds_no_unit_that_divides_by_zero(between):
    class Snake(nn.Module):
        def __init__(self):
            super().__init__()
            self.a = nn.Parameter(torch.rand(64) + 0.5)

        def forward(self, x):
            return x + (self.a * x).sin() ** 2 / self.a

    class Log(nn.Module):
        def forward(self, x):
            return x.square().log()

    middle = Snake() if between == "snake" else Log()
    model, x = nn.Sequential(nn.Linear(16, 64), middle, nn.Linear(64, 16)), torch.randn(9, 16)
    small = compress(model, batches(), keep_params=0.5, formats="narrow")
    assert small[2].in_features < 64 and error(tl.decompress(small)(x), small(x)) < 1e-5


class Adapted(nn.Linear):
    def __init__(self, *sizes):
        super().__init__(*sizes)
        self.A, self.B = nn.Parameter(torch.randn(2, 16) / 4), nn.Parameter(torch.randn(64, 2) / 4)

    def forward(self, x):
        return F.linear(x, self.weight + self.B @ self.A, self.bias)


class Gained(nn.Linear):
    def __init__(self, *sizes):
        super().__init__(*sizes)
        self.gain, self.shift = (
            nn.ParameterDict({"of": torch.rand(64, 1) + 1}),
            nn.Parameter(torch.ones(64)),
        )

    def forward(self, x):
        return F.linear(x, self.weight * self.gain["of"], self.bias) + self.shift


def hosting(cls):
    model = Net(lambda m, x, h: m.down(h))
    model.up = cls(16, 64)
    return model.eval()


@pytest.mark.parametrize(("cls", "left"), [(Adapted, {"bias"}), (Gained, {"bias", "shift"})])
def test_parameters_that_went_into_a_weight_are_gone(cls, left, tmp_path):
    model, x = hosting(cls), torch.randn(9, 16)
    before = snapshot(model)
    overrides = {"up": ("lowrank", 16), "down": ("lowrank", 6)}
    small = compress(model, batches(), overrides=overrides, keep_params=1)
    assert {name for name in small.up.state_dict() if "inner" not in name} == left
    assert error(small(x), model(x)) < 0.02 and snapshot(model) == before
    small(x).sum().backward()
    assert all(parameter.grad.any() for parameter in small.parameters())
    tl.save(small, tmp_path)
    with torch.device("meta"):
        empty = hosting(cls)
    for other in (tl.load(tmp_path, hosting(cls)), tl.load(tmp_path, empty), tl.decompress(small)):
        assert error(other(x), small(x)) < 1e-5
    assert error(copy.deepcopy(small).double()(x.double()), small(x)) < 1e-5
    assert not list(small.buffers())
    # As a release wrote it, with the idle parameters still there.
    old = model.up.state_dict() | small.up.state_dict()
    del old["weight"]
    assert not small.up.load_state_dict(old).unexpected_keys


class Noisy(nn.Linear):
    def forward(self, x):
        return F.linear(x, self.weight + self.training * torch.randn_like(self.weight), self.bias)


class Rescaled(nn.Linear):
    def forward(self, x):
        return F.linear(x, self.weight * (2 if is_rare(x) else 1), self.bias)


class Normed(nn.Linear):
    def forward(self, x):
        return super().forward(x) / (self.weight.norm() if is_rare(x) else 1)


class Merging(nn.Linear):
    """It folds a term into its weight for evaluation, as some adapters do."""

    def train(self, mode=True):
        if mode != self.training:
            self.weight.data += -0.1 if mode else 0.1
        return super().train(mode)

    def forward(self, x):
        return super().forward(x)


@pytest.mark.parametrize("cls", [Noisy, Rescaled, Normed, Merging])
@pytest.mark.parametrize("is_training", [False, True])
def test_a_subclass_that_does_more_at_times_stays_dense(cls, is_training):
    model, data = hosting(cls).train(is_training), batches()
    before = snapshot(model)
    small = compress(model, data, keep_params=0.8)
    assert type(small.up) is cls and snapshot(model) == before
    assert "another layer in its place" in tl.report(small).layers[0].reason
    assert error(small.eval()(data[-1]), model.eval()(data[-1])) < 0.05
    assert tl.report(small).output_error < 0.05


DEPENDENT = {
    "class": lambda m, x, h: m.down(h) * (1 + isinstance(m.down, nn.Linear)),
    "rare weight": lambda m, x, h: m.down(h) + (m.down.weight.sum() if is_rare(x) else 0),
    "rare bias": lambda m, x, h: m.down(h) - (m.down.bias if is_rare(x) else 0),
}


@pytest.mark.parametrize("kind", DEPENDENT)
def test_a_layer_of_which_more_is_used_than_its_calls_stays_dense(kind):
    small = compress(Net(DEPENDENT[kind]).eval(), batches(), keep_params=0.8)
    assert list(factorized(small)) == ["up"]
    assert "computes something else" in tl.report(small).layers[1].reason


def test_a_penalty_on_the_weights_in_training_is_no_obstacle():
    model = Net(lambda m, x, h: (m.down(h), m.down.weight.norm()) if m.training else m.down(h))
    small = compress(model, batches(), keep_params=0.6, formats="lowrank")
    assert "down" in factorized(small)
    assert small.train()(torch.ones(1, 16))[1] == small.down.weight.norm()


def test_training_mode_never_writes_to_the_users_weights():
    def end(m, x, h):
        if m.training:
            m.more.book.weight.data.mul_(0.5)
            m.more.book.weight.detach()[0].zero_()
        return m.down(h)

    model = Net(end, book=nn.Embedding(2**10, 2**10)).eval()
    book = model.more.book.weight.clone()
    small = compress(model, batches(), keep_params=0.999)
    assert torch.equal(model.more.book.weight, book) and torch.equal(small.more.book.weight, book)


def test_a_table_that_renormalises_its_rows_is_no_obstacle():
    model = nn.Sequential(nn.Embedding(300, 16, max_norm=1.0), Net(lambda m, x, h: m.down(h)))
    assert "0" in factorized(compress(model, torch.randint(300, (64, 4)), keep_params=0.4))


def test_a_model_that_does_not_train_on_its_calibration_is_narrowed_and_says_so():
    def end(m, x, h):
        assert not m.training, "needs targets"
        return m.down(h)

    small = compress(Net(end).eval(), batches(), keep_params=0.5, formats="narrow")
    assert small.down.in_features < 64 and "needs targets" in str(tl.report(small))


def test_a_model_with_noise_of_its_own_is_still_compressed():
    generator = torch.Generator().manual_seed(0)
    model = Net(lambda m, x, h: m.down(h) + 0.01 * torch.randn(len(x), 16, generator=generator))
    assert compress(model, batches(), keep_params=0.5, formats="narrow").down.in_features < 64


@pytest.mark.parametrize(
    ("end", "message"),
    [
        (COUNTING["by the tensor"], "output is off by"),
        (RARE_READERS["layer"], "fails on a batch that the dense one takes"),
        (lambda m, x, h: m.more.side(h) if m.training else m.down(h), "fails in training mode"),
    ],
)
def test_a_wrong_result_is_not_returned_even_if_no_rehearsal_saw_it(end, message, monkeypatch):
    monkeypatch.setattr(_calibrate, "rehearse_methods", lambda *args: [])
    model = Net(end, side=nn.Linear(64, 1)).eval()
    before = snapshot(model)
    with pytest.raises(tl.CompressionError, match=f"{message}.*fault of tnlayers"):
        compress(model, batches(), keep_params=0.5, formats="narrow", inplace=True)
    assert snapshot(model) == before
