"""The simulated device changes torch, so what runs on it gets a process of its own."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from tnlayers.compress._calling import Caller
from tnlayers.compress._executor import _memory
from tnlayers.compress._executor._process_group import wire_device


@pytest.mark.slow
@pytest.mark.parametrize("name", ["on_device.py", "on_guest.py"])
def test_everything_on_a_second_device(name):
    path = Path(__file__).with_name(name)
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", str(path)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=path.parents[2])
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-2000:]


@pytest.mark.slow
def test_the_table_for_owners_of_a_gpu():
    script = Path(__file__).parents[2] / "benchmarks" / "gpu.py"
    done = subprocess.run([sys.executable, script, "--tiny"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr[-2000:]
    for row in ("`TTLinear`", "`CPConv2d`", "sum", "product", "TT-SVD", "cross", "a small CNN"):
        assert f"| {row}" in done.stdout


@pytest.mark.parametrize(
    ("backends", "device", "wire"),
    [
        ("cuda:nccl", "cpu", "cuda"),  # what `init_process_group()` gives on a GPU machine
        ("cuda:nccl", "cuda:1", "cuda:1"),
        ("cpu:gloo,cuda:nccl", "cpu", "cpu"),
        ("cpu:gloo,cuda:nccl", "cuda:1", "cuda:1"),
        ("cpu:gloo,cuda:gloo", "cuda:0", "cpu"),
        ("cpu:gloo", "mps", "cpu"),
    ],
)
def test_tensors_go_where_the_group_has_a_backend(backends, device, wire):
    assert wire_device(backends, torch.device(device)) == torch.device(wire)


@pytest.mark.parametrize("is_packed", [False, True])
@pytest.mark.parametrize("cls", [nn.RNN, nn.LSTM, nn.GRU])
def test_recurrent_kernels_are_differentiated_in_training_mode_as_cudnn_needs(cls, is_packed):
    flags = []

    class Spy(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            if func in (torch.rnn_tanh, torch.lstm, torch.gru):
                flags.append(args[6 + is_packed])
            return func(*args, **(kwargs or {}))

    layer, x = cls(4, 6, 2, dropout=0.5).eval(), torch.randn(5, 3, 4)
    pack = (lambda t: nn.utils.rnn.pack_padded_sequence(t, [5, 4, 2])) if is_packed else torch.clone
    with Spy():
        y = Caller(layer, lambda model, batch: model(pack(batch))[0].data)(x)
    assert flags == [True] and torch.equal(y, layer(pack(x))[0].data)


def test_the_ranks_of_one_machine_share_the_memory_of_their_container(monkeypatch, tmp_path):
    (tmp_path / "v2").write_text("max")
    (tmp_path / "v1").write_text("8000\n")
    monkeypatch.setattr(_memory, "_LIMIT_FILES", [tmp_path / "v2", tmp_path / "v1"])
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "4")
    assert _memory.free_bytes(torch.device("cpu")) == 2000
