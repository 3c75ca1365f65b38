"""`max_memory`, shared statistics, resuming, and several processes."""

import os
import signal
import subprocess
import sys
import tempfile

import pytest
import torch
from torch import nn

import tnlayers as tl
from tests.helpers import (
    ROOT,
    ConvNet,
    compress,
    error,
    gpt,
    images,
    mlp,
    same_weights,
    tokens,
    vectors,
)
from tests.models import llama
from tnlayers.compress._calibration import _amount
from tnlayers.compress._calling import _clock
from tnlayers.compress._executor import _executor
from tnlayers.compress._fitting import _fit
from tnlayers.compress._methods._factorize import _estimate
from tnlayers.compress._statistics import _collect, _moments


@pytest.fixture
def moments(monkeypatch):
    """The bytes of all the moments that each pass of observation holds."""
    held, feed = [], _collect._feed

    def watched(model, observers, *args):
        result = feed(model, observers, *args)
        own = [
            m for observer in observers for m in (observer._inputs, *observer._gradients.values())
        ]
        held.append(sum(moment.total().nbytes for moment in own if moment.count))
        return result

    monkeypatch.setattr(_collect, "_feed", watched)
    return held


@pytest.mark.parametrize(
    ("build", "data", "limit"), [(mlp, vectors, 80_000), (gpt, tokens, 75_000)]
)
def test_max_memory_takes_more_passes_to_the_same_model(
    build, data, limit, moments, tmp_path, monkeypatch
):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    model, batches = build(), data()
    free = compress(model, batches, keep_params=0.4)
    whole = moments.pop()
    assert same_weights(compress(model, batches, keep_params=0.4, max_memory=limit), free)
    assert max(moments) <= limit < whole == sum(moments)
    assert not list(tmp_path.glob("tnlayers*"))


def test_layers_that_share_an_input_share_its_statistics(moments, monkeypatch):
    class Heads(nn.Module):
        def __init__(self, shares):
            super().__init__()
            self.shares, self.heads = shares, nn.ModuleList(nn.Linear(32, 24) for _ in range(3))

        def forward(self, x):
            return torch.cat([head(x if self.shares else x + 0) for head in self.heads], 1)

    shared, apart, batches, rows = Heads(True), Heads(False), vectors(), []
    apart.load_state_dict(shared.state_dict())
    add = _moments.Moment.add
    monkeypatch.setattr(
        _moments.Moment, "add", lambda self, x, *more: rows.append(x.shape) or add(self, x, *more)
    )
    results, counts = [], []
    for model in (shared, apart):
        results.append(compress(model, batches, keep_params=0.3)(batches[0]))
        counts.append(sum(shape[1] for shape in rows if shape[2] == 32))
        rows.clear()
    assert moments == [4 * (32**2 + 3 * 24**2), 4 * 3 * (32**2 + 24**2)]
    assert 3 * counts[0] == counts[1] and error(*results) < 1e-3


@pytest.mark.parametrize("share", [0.1, 0.25, 0.4, 0.55, 0.8])
@pytest.mark.slow
def test_a_stopped_run_resumes_to_the_same_model(share, tmp_path, monkeypatch):
    monkeypatch.setattr(_clock, "_MOST_ROUNDS", 0)
    model, batches, calls, stop = ConvNet(), images(), [], [None]

    def forward(net, x):
        calls.append(0)
        if len(calls) == stop[0]:
            raise KeyboardInterrupt
        return net(x)

    def run(**options):
        calls.clear()
        return compress(
            model, batches, keep_params=0.3, forward=forward, distill_steps=15, **options
        )

    expected = run()
    stop[0] = int(share * (total := len(calls)))
    with pytest.raises(KeyboardInterrupt):
        run(resume=tmp_path)
    done, stop[0] = stop[0], None
    assert same_weights(run(resume=tmp_path), expected)
    resumed = len(calls)
    # With everything done, what is left is to look at the model, and to measure the result.
    assert same_weights(run(resume=tmp_path), expected) and len(calls) <= total - 2 * 15
    assert resumed <= max(total - done, 0) + len(calls)


@pytest.mark.slow
def test_results_of_another_task_or_cut_short_are_not_taken(tmp_path):
    model, batches = mlp(), vectors()
    compress(model, batches, resume=tmp_path)
    for path in tmp_path.rglob("estimates-*"):
        path.write_bytes(path.read_bytes()[:50])
    for arguments, options in (
        ((model, batches), {}),
        ((mlp(), batches), {}),
        ((model, vectors()), {}),
        ((model, batches), {"keep_params": 0.3}),
        ((model, batches), {"seed": 1}),
        ((model, batches), {"forward": lambda net, x: net(x * x)}),
    ):
        expected = compress(*arguments, **options)
        assert same_weights(compress(*arguments, resume=tmp_path, **options), expected)


def script(body):
    return f"""
import os, signal, sys, torch, tnlayers as tl
from tests.helpers import *
torch.manual_seed(0)
torch.set_num_threads({torch.get_num_threads()})
model, batches = mlp(), vectors(8)
{body}
"""


@pytest.mark.slow
def test_a_killed_process_is_resumed_without_fitting_again(tmp_path, monkeypatch):
    body = """
tl.compress._distill._student.Student.step = lambda *args: os.kill(os.getpid(), signal.SIGKILL)
compress(model, batches, keep_params=0.3, distill_steps=5, resume=sys.argv[1])
"""
    done = subprocess.run([sys.executable, "-c", script(body), tmp_path], cwd=ROOT)
    assert done.returncode == -signal.SIGKILL
    model, batches = mlp(), vectors(8)
    expected = compress(model, batches, keep_params=0.3, distill_steps=5)
    monkeypatch.setattr(_moments.Moment, "add", None)
    monkeypatch.setattr(_estimate, "low_rank", None)
    monkeypatch.setattr(_fit, "solve", None)
    resumed = compress(model, batches, keep_params=0.3, distill_steps=5, resume=tmp_path)
    assert same_weights(resumed, expected)


TWO_RANKS = """
from tnlayers.compress._calibration import _amount
from tnlayers.compress._fitting import _fit
from tnlayers.compress._statistics import _moments
_amount._BATCH_ENTRIES = 2**13
rank, out = int(sys.argv[1]), sys.argv[2]
torch.distributed.init_process_group("gloo", f"file://{out}/meeting", rank=rank, world_size=2)
rows, fits, add, solve = [], [], _moments.Moment.add, _fit.solve
_moments.Moment.add = lambda self, x, *more: rows.append(x.shape[1]) or add(self, x, *more)
_fit.solve = lambda *args: fits.append(0) or solve(*args)
found = {}
for name, options in {"alone": {"distributed": False}, "shared": {}}.items():
    small = compress(model, batches, keep_params=0.3, **options)
    found[name] = small.state_dict(), small(batches[0]), sum(rows), len(fits)
    rows.clear(), fits.clear()
net, text = gpt(), tokens()
options = {"distill_steps": 5, "max_memory": 75000, "resume": f"{out}/steps"}
found["gpt"] = [compress(net, text[rank:], keep_params=0.3, **options).state_dict() for _ in "ab"]
found["floor"] = compress(model, batches, min_agreement=0.9).state_dict()
found["errors"] = []
for arguments in ((mlp((32, 64 + rank, 8)), batches), (model, [])):
    try:
        compress(*arguments)
    except tl.CompressionError as error:
        found["errors"].append(str(error))
torch.save(found, f"{out}/{rank}.pt")
end_rank()
"""


def run_two_ranks(body, folder):
    program = script("torch.set_num_threads(1)" + body)
    loopback = {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    ranks = [
        subprocess.Popen(
            [sys.executable, "-c", program, str(k), folder], cwd=ROOT, env=os.environ | loopback
        )
        for k in range(2)
    ]
    try:
        assert [rank.wait(600) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()


ONE_LATE_RANK = """
import datetime, time
from tnlayers.compress._executor import ProcessGroup
dist, rank = torch.distributed, int(sys.argv[1])
dist.init_process_group("gloo", f"file://{sys.argv[2]}/meeting", rank=rank, world_size=2)
group = ProcessGroup(True)
dist.distributed_c10d._set_pg_timeout(datetime.timedelta(seconds=2))
time.sleep(4 * rank)
assert group.all_reduce({"x": torch.ones(2)}, torch.device("cpu"))["x"].tolist() == [2, 2]
group.all_gather(None)
os._exit(0)
"""


@pytest.mark.slow
def test_a_rank_waits_for_another_beyond_the_timeout_of_the_user_s_group(tmp_path):
    run_two_ranks(ONE_LATE_RANK, tmp_path)


@pytest.mark.slow
def test_two_processes_share_the_work_and_end_with_the_same_model(tmp_path):
    run_two_ranks(TWO_RANKS, tmp_path)
    first, second = (torch.load(tmp_path / f"{k}.pt") for k in range(2))
    pairs = [(own["shared"][0], own["gpt"], own["floor"]) for own in (first, second)]
    torch.testing.assert_close(*pairs, rtol=0, atol=0)
    torch.testing.assert_close(*first["gpt"], rtol=0, atol=0)
    _, alone, rows, fits = first["alone"]
    assert error(first["shared"][1], alone) < 1e-3
    assert first["shared"][2] + second["shared"][2] == rows and second["shared"][2] > 0.3 * rows
    assert first["shared"][3] + second["shared"][3] == fits and second["shared"][3]
    for own in (first, second):
        assert "different models" in own["errors"][0] and "calibration is empty" in own["errors"][1]


def test_a_deeper_model_gets_smaller_batches(monkeypatch):
    monkeypatch.setattr(_amount, "_PASS_ENTRIES", 2**10)

    def largest(depth):
        sizes, model = [], nn.Sequential(*(nn.Linear(8, 8) for _ in range(depth)))

        def forward(net, x):
            sizes.append(len(x) * torch.is_grad_enabled())
            return net(x)

        compress(model, torch.randn(128, 8), formats="lowrank", forward=forward)
        return max(sizes)

    assert (largest(2), largest(8)) == (64, 16)


def test_another_forward_with_outputs_of_the_same_size_starts_afresh(tmp_path):
    def normalised(change):
        return lambda net, x: nn.functional.normalize(net(change(x)))

    model, batches = mlp(), vectors()
    compress(model, batches, forward=normalised(torch.clone), resume=tmp_path)
    for change in (torch.neg, lambda x: x.where(x < 5, 0)):
        options = {"forward": normalised(change)}
        assert same_weights(
            compress(model, batches, resume=tmp_path, **options),
            compress(model, batches, **options),
        )


@pytest.mark.parametrize("kind", ["inputs", "gradients", "both_ways", "estimates", "trial", "fit"])
@pytest.mark.parametrize("is_deleted", [False, True])
def test_work_that_is_damaged_or_gone_is_done_again(kind, is_deleted, tmp_path):
    model, batches = mlp(), vectors()
    expected = compress(model, batches, keep_params=0.3, resume=tmp_path)
    paths = list(tmp_path.rglob(f"{kind}-*"))
    for path in paths:
        data = bytearray(path.read_bytes())
        third = len(data) // 3
        data[third : 2 * third] = bytes(third)
        path.unlink() if is_deleted else path.write_bytes(data)
    if kind != "fit":  # Else nothing would read the others.
        for path in list(tmp_path.rglob("fit-*")):
            path.unlink()
    assert paths and same_weights(
        compress(model, batches, keep_params=0.3, resume=tmp_path), expected
    )


def test_work_of_other_code_is_not_taken(tmp_path, monkeypatch):
    model, batches = mlp(), vectors()
    compress(model, batches, resume=tmp_path)
    monkeypatch.setattr(_executor, "code_digest", lambda: "another release")
    compress(model, batches, resume=tmp_path)
    assert len(list(tmp_path.iterdir())) == 2


def test_distillation_reuses_the_fit_though_it_reads_more(tmp_path, monkeypatch):
    model, batches = mlp(), vectors(80)
    compress(model, iter(batches), resume=tmp_path)
    monkeypatch.setattr(_fit, "solve", None)
    assert tl.report(compress(model, iter(batches), resume=tmp_path, distill_steps=9)).distillation


def test_a_second_budget_gathers_and_estimates_nothing_anew(tmp_path, monkeypatch):
    model, batches = llama(), list(torch.randint(97, (4, 4, 16)))
    options = {"formats": ["skeleton", "narrow"], "resume": tmp_path}
    compress(model, batches, keep_params=0.8, **options)
    monkeypatch.setattr(_collect, "_feed", None)
    monkeypatch.setattr(_estimate, "low_rank", None)
    assert 0.6 < tl.report(compress(model, batches, keep_params=0.7, **options)).params.kept <= 0.7
