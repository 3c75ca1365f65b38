"""The package as it is installed, and the direction of its imports."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
JOB = """
import sys, torch, tnlayers
from pathlib import Path
assert Path(tnlayers.__file__).parent == Path(sys.argv[1], "tnlayers")
assert Path(tnlayers.__file__).with_name("py.typed").exists()
build = lambda: torch.nn.Sequential(torch.nn.Linear(32, 64), torch.nn.Linear(64, 8))
x = torch.randn(64, 32)
small = tnlayers.compress_model(build(), [x], keep_params=0.5)
tnlayers.save(small, "small")
assert torch.equal(tnlayers.load("small", model=build())(x), small(x))
"""


def run(*command, **options):
    return subprocess.run(
        list(map(str, command)), check=True, stdout=subprocess.PIPE, text=True, **options
    ).stdout


@pytest.mark.install
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_does_its_job_when_installed_outside_the_checkout(source, tmp_path):
    clone, site = tmp_path / "clone", tmp_path / "site"
    shutil.copytree(
        ROOT,
        clone,
        ignore=shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "dist", "*venv"),
    )
    if source == "wheel":
        run(sys.executable, "-m", "build", clone, "--outdir", tmp_path / "dist")
        (target,) = (tmp_path / "dist").glob("*.whl")
    else:
        identity = [
            "-c",
            "user.name=test",
            "-c",
            "user.email=test@example.invalid",
            "-c",
            "commit.gpgsign=false",
        ]
        for step in (["init", "-q"], ["add", "."], [*identity, "commit", "-qm", "test"]):
            run("git", *step, cwd=clone)
        target = f"git+{clone.as_uri()}"
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--target", site, target)
    shutil.rmtree(clone)
    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    run(sys.executable, "-c", JOB, site, **outside)
    assert "keep_params=0.5" in run(site / "bin" / "tnlayers", "report", "small", **outside)


@pytest.mark.parametrize(
    ("package", "allowed"),
    [("core", {"core"}), ("nn", {"core", "nn"}), ("compress", {"core", "nn", "compress"})],
)
def test_imports_run_one_way(package, allowed):
    text = "".join(
        path.read_text(encoding="utf-8") for path in (ROOT / "tnlayers" / package).rglob("*.py")
    )
    assert set(re.findall(r"^\s*(?:from|import) tnlayers\.([a-z]+)", text, re.M)) == allowed
