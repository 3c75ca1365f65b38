"""Every example in the README, the docs and the docstrings runs."""

import doctest
import importlib
import pkgutil
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest
import timm
import torch
import transformers
from PIL import Image

import tnlayers
from tests.models import bert, llama, sentences, tokenizer
from tests.quantized_models import language_model, write_gguf
from tnlayers import cli

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def _write_what_the_reader_brings(text):
    if "photos/" in text:
        for k, pixels in enumerate(torch.randint(256, (48, 40, 40, 3), dtype=torch.uint8)):
            Path(f"photos/{k % 2}").mkdir(parents=True, exist_ok=True)
            Image.fromarray(pixels.numpy()).save(f"photos/{k % 2}/{k}.jpg")
    for name in re.findall(r'name = "(\S+/\S+)"', text):
        # A folder of that name goes before the Hub's repository.
        files = set(re.findall(r"model-\w+\.gguf", text))
        model = language_model(128) if files else llama(tie_word_embeddings=True)
        if name.startswith("sentence-transformers/"):
            model = bert(transformers.BertModel)
        for file in files:
            write_gguf(model, file)
        model.save_pretrained(name)
        tokenizer().save_pretrained(name)
        Path("corpus.txt").write_text("\n".join(sentences(300)))


def _run_command(program, *words):
    if program == "tnlayers":
        assert cli.main(list(words)) == 0
    elif shutil.which(program):  # llama.cpp is no Python package, and so may be missing.
        letters = "--grammar", "root ::= [a-z]+"  # It aborts on a random model's bytes.
        subprocess.run(
            [program, *words, *letters], stdin=subprocess.DEVNULL, check=True, timeout=120
        )


# The examples of frameworks.md have a file of their own.
WITH_EXAMPLES = [p for p in PAGES if blocks(p, "python") and p.name != "frameworks.md"]


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
@pytest.mark.slow
def test_the_python_examples_of_a_page_run_in_order(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    create = timm.create_model

    def smaller(name, pretrained=False, **options):
        # A pretrained network takes minutes, so a small one stands in; see test_pretrained.py.
        if not pretrained:
            return create(name, **options)
        assert name in timm.list_pretrained()
        return create("test_resnet", pretrained_cfg_overlay={"input_size": (3, 32, 32)})

    monkeypatch.setattr(timm, "create_model", smaller)
    text, scope = page.read_text(encoding="utf-8"), {"__name__": "example"}
    _write_what_the_reader_brings(text)
    if "keep_latency" in "".join(blocks(page, "python")):
        request.getfixturevalue("runtime_clock")
    for number, (language, block) in enumerate(
        re.findall(r"^```(\w+)\n(.*?)^```", text, re.M | re.S)
    ):
        if language == "python":
            exec(compile(block, f"{page.name}, example {number + 1}", "exec"), scope)
        elif page.parent.name == "guides":
            _run_command(*shlex.split(block.replace("\\\n", "")))


def test_the_documented_commands_are_accepted():
    scripts = (block.replace("\\\n", "") for page in PAGES for block in blocks(page, "sh"))
    lines = [line for script in scripts for line in script.splitlines()]
    commands = [
        shlex.split(line, comments=True)[1:] for line in lines if line.startswith("tnlayers ")
    ]
    assert {cli.make_parser().parse_args(words).command for words in commands} == {
        "compress",
        "correct",
        "export",
        "report",
        "sweep",
    }


@pytest.mark.slow
def test_docstring_examples_hold():
    names = [module.name for module in pkgutil.walk_packages(tnlayers.__path__, "tnlayers.")]
    results = [
        doctest.testmod(importlib.import_module(name), extraglobs={"torch": torch})
        for name in names
    ]
    assert sum(r.attempted for r in results) > 10 and not sum(r.failed for r in results)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_between_pages_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_names_every_function_of_the_core():
    named = set(
        re.findall(r"`(\w+)", (ROOT / "docs" / "core-reference.md").read_text(encoding="utf-8"))
    )
    assert set(tnlayers.core.__all__) <= named
