"""The package as it is installed, and the rules of its layout that import-linter does not hold."""

import ast
import os
import re
import shutil
import subprocess
import sys
from collections import Counter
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
assert Path(sys.argv[1], "tnlayers/recipes/configs/small_gpt.yaml").exists()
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
        symlinks=True,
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


def sources():
    for path in sorted((ROOT / "tnlayers").rglob("*.py")):
        yield ".".join(path.relative_to(ROOT).with_suffix("").parts), ast.parse(path.read_bytes())


def test_a_folder_is_used_from_outside_only_through_its_init():
    inits = [*ROOT.glob("tnlayers/co*/*/__init__.py")]
    folders = [".".join(path.parent.relative_to(ROOT).parts) + "." for path in inits]
    reaching_in = [
        (name, node.module)
        for name, tree in sources()
        for node in ast.walk(tree)
        for folder in (folders if isinstance(node, ast.ImportFrom) else ())
        if node.module.startswith(folder) and not name.startswith(folder)
    ]
    assert len(folders) > 10 and reaching_in == []


def test_no_two_classes_share_a_name():
    classes = (node for _, tree in sources() for node in tree.body)
    names = Counter(node.name.lstrip("_") for node in classes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_compress_uses_no_private_member_of_a_layer():
    private, used = set(), set()
    for name, tree in sources():
        for node in ast.walk(tree):
            if name.startswith("tnlayers.nn") and isinstance(node, ast.ClassDef):
                private |= {getattr(own, "name", None) for own in node.body}
                private |= {own.id for own in ast.walk(node) if isinstance(own, ast.Name)}
            if name.startswith("tnlayers.compress") and isinstance(node, ast.Attribute):
                is_own = isinstance(node.value, ast.Name) and node.value.id == "self"
                used |= set() if is_own or node.attr.endswith("__") else {node.attr}
    assert {"_fit", "_deferred"} <= private
    assert [name for name in used & private if name.startswith("_")] == []


def test_factorizations_are_called_through_the_module_that_runs_them_on_any_device():
    everywhere = {"LinAlgError", "matrix_norm", "norm", "vecdot", "vector_norm"}
    direct = [
        (name, node.attr)
        for name, tree in sources()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and node.attr not in everywhere
        if re.fullmatch(r"torch\.(linalg\.|cholesky)\w*", ast.unparse(node))
    ]
    assert direct == []
