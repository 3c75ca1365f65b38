"""Runs `on_guest.py`. The simulated device changes torch, so it gets a process of its own."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tnlayers.compress._executor._process_group import wire_device


@pytest.mark.slow
def test_everything_on_a_second_device():
    path = Path(__file__).with_name("on_guest.py")
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", str(path)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=path.parents[2])
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-2000:]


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
