import json
import subprocess
import sys

import numpy as np
import pytest
import timm
import tokenizers
import torch
import torchvision
import transformers
from PIL import Image

import tnlayers as tl
from tests.helpers import gpt, macs, params
from tnlayers import cli
from tnlayers._inputs.images import read_image
from tnlayers._inputs.text import read_text, text_batches

WORDS = [f"w{k}" for k in range(90)] + ["café", "a"]
TEXT = "\n".join(" ".join(WORDS[(7 * k + j * j) % 92] for j in range(12)) for k in range(80))


def tokenizer(template=None):
    vocabulary = {word: k for k, word in enumerate(["[UNK]", "[CLS]", "[SEP]", *WORDS])}
    backend = tokenizers.Tokenizer(tokenizers.models.WordLevel(vocabulary, "[UNK]"))
    backend.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    if template:
        backend.post_processor = tokenizers.processors.TemplateProcessing(
            template, special_tokens=[("[CLS]", 1), ("[SEP]", 2)]
        )
    return transformers.PreTrainedTokenizerFast(tokenizer_object=backend, unk_token="[UNK]")


def picture(seed=0):
    return Image.fromarray(
        np.random.default_rng(seed).integers(0, 256, (40, 48, 3), dtype=np.uint8)
    )


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    root = tmp_path_factory.mktemp("files")
    gpt().save_pretrained(root / "gpt")
    tokenizer().save_pretrained(root / "gpt")
    gpt().save_pretrained(root / "no-tokenizer")
    resnet = timm.create_model("test_resnet", pretrained_cfg_overlay={"input_size": (3, 32, 32)})
    timm.models._hub.save_for_hf(resnet, root / "resnet", safe_serialization=True)
    (root / "text.txt").write_text(TEXT, encoding="utf-8")
    (root / "legacy.txt").write_text(TEXT, encoding="cp1252")
    (root / "blank.txt").write_text(" \n")
    (root / "rows.csv").write_text("id,text\n1,a\n")
    (root / "photos" / "cats").mkdir(parents=True)
    for k in range(12):
        picture(k).save(root / "photos" / "cats" / f"{k}.{'JPG' if k % 2 else 'png'}")
    (root / "photos" / "[red]notes.txt").write_text("not a picture")
    (root / "photos" / "cut.png").write_bytes((root / "photos/cats/0.png").read_bytes()[:300])
    (root / "empty").mkdir()
    return root


@pytest.fixture
def run(files, capsys, monkeypatch):
    monkeypatch.chdir(files)

    def call(line, *more):
        try:
            status = cli.main([*line.split(), *map(str, more)])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call


def test_a_language_model_and_a_text_file(run, tmp_path):
    status, out, _ = run(
        "compress gpt --keep-params 0.6 --calibration text.txt --exclude *.wpe -o", tmp_path
    )
    assert status == 0 and "transformer.h.0.mlp.c_fc" in out and "excluded by '*.wpe'" in out
    assert 0.55 <= params(tl.load(tmp_path)) / params(gpt()) <= 0.6
    assert transformers.AutoTokenizer.from_pretrained(tmp_path)("café")["input_ids"] == [93]
    assert run("report", tmp_path)[:2] == (0, out)
    used = json.loads(run("report --json", tmp_path)[1])["calibration"]
    assert (used["samples"] + used["held_out_samples"]) * 32 == 960


def test_an_image_model_and_a_folder_with_stray_files(run, tmp_path):
    status, _, err = run(
        "compress resnet --keep-macs 0.5 --calibration photos --quiet -o", tmp_path / "a"
    )
    assert status == 0 and "skipped 2" in err and "[red]notes.txt, cut.png" in err
    small, x = tl.load(tmp_path / "a"), torch.ones(1, 3, 32, 32)
    assert 0.45 <= macs(small, x) / macs(tl.decompress(small), x) <= 0.5
    assert tl.report(small).calibration["samples"] == 10


def test_a_torchvision_name(run, tmp_path, monkeypatch):
    weights = torchvision.models.squeezenet1_1().state_dict()
    monkeypatch.setattr(
        torchvision.models.WeightsEnum, "get_state_dict", lambda *args, **kwargs: weights
    )
    line = "compress squeezenet1_1 --keep-params 0.8 --include classifier --calibration photos -o"
    assert run(line, tmp_path)[0] == 0
    assert torch.equal(tl.load(tmp_path).features[0].weight, weights["features.0.weight"])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("compress gpt --keep-macs 50", "keep_macs is the fraction"),
        ("compress gpt --keep-macs half", "invalid float"),
        ("compress gpt --keep 0.5", "unrecognized arguments"),
        ("compress gpt --keep-params 0.01", "out of reach"),
        ("compress gpt --formats cp,zip", "unknown format 'zip'"),
        ("compress gpt --include mlp", "near names: 'transformer.h.0.mlp.c_fc'"),
        ("compress gpt --device tpu", "cannot be used"),
        ("compress gpt --calibration nowhere", "nowhere does not exist"),
        ("compress gpt --calibration photos", "takes text"),
        ("compress gpt --calibration blank.txt", "holds no text"),
        ("compress gpt --calibration rows.csv", "export the text"),
        ("compress gpt --calibration photos/cats/0.png", "is not utf-8 text"),
        ("compress gpt --calibration legacy.txt", "--encoding cp1252"),
        ("compress gpt --calibration text.txt --encoding zip", "unknown --encoding"),
        ("compress no-tokenizer --calibration text.txt", "no tokenizer"),
        ("compress resnet --calibration text.txt", "takes images"),
        ("compress resnet --calibration empty", "it is empty"),
        ("compress resnet --calibration gpt", "is a readable image"),
        ("compress photos", "not a model folder"),
        ("compress text.txt", "is a file"),
        ("compress ./gone", "does not exist"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(run, tmp_path, line, message):
    status, out, err = run(f"{line} -o", tmp_path / "out")
    assert status != 0 and not out and err.count("\n") == 1 and message in err
    assert not list(tmp_path.iterdir())


def test_a_misspelt_name_gets_a_near_one(run, tmp_path, monkeypatch):
    def missing(*args):
        raise OSError("not found")

    monkeypatch.setattr("huggingface_hub.hf_hub_download", missing)
    assert "Did you mean 'resnet18'?" in run("compress resnett18 -o", tmp_path)[2]


def test_an_occupied_folder_is_refused_before_the_model_is_read(run):
    assert "already holds other files" in run("compress ./gone -o photos")[2]
    assert "not a saved tnlayers model" in run("report gpt")[2]


def test_ctrl_c_exits_quietly(run, tmp_path, monkeypatch):
    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    monkeypatch.setattr(cli, "compress_model", interrupt)
    assert run("compress gpt -o", tmp_path / "out") == (130, "", "tnlayers: interrupted\n")


def test_no_extra_is_imported_and_a_missing_one_names_its_install_command(files, tmp_path):
    script = f"""
import sys
from tnlayers import cli
assert not {{"transformers", "timm", "torchvision", "PIL", "pytorch_lightning"}} & set(sys.modules)
sys.modules["transformers"] = None
sys.exit(cli.main(["compress", "gpt", "-o", {str(tmp_path)!r}]))
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=files, capture_output=True, text=True)
    assert done.returncode == 1 and done.stderr.endswith('pip install "tnlayers[hf]"\n')


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_text_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    (tmp_path / "t").write_text(TEXT + "\n", encoding=encoding, newline=newline)
    assert read_text(tmp_path / "t", encoding if encoding == "cp1252" else None) == TEXT


def test_each_window_of_text_gets_the_special_tokens():
    (batch,) = text_batches(TEXT, tokenizer("[CLS] $A [SEP]"), gpt())
    ids = batch["input_ids"]
    assert ids.shape == (32, 32) and (ids[:, 0] == 1).all() and (ids[:, -1] == 2).all()
    assert ids[:, 1:-1].flatten().tolist() == tokenizer()(TEXT)["input_ids"]


def test_images_read_as_a_viewer_shows_them(tmp_path):
    upright, exif = picture(), Image.Exif()
    grey = upright.convert("L")
    exif[0x0112] = 6
    upright.rotate(90, expand=True).save(tmp_path / "turned.png", exif=exif)
    upright.convert("CMYK").save(tmp_path / "print.tiff")
    Image.fromarray(np.asarray(grey).astype(np.uint16) * 257).save(tmp_path / "deep.png")
    Image.new("RGBA", upright.size).save(tmp_path / "clear.png")
    expected = {
        "turned.png": upright,
        "print.tiff": upright,
        "deep.png": grey,
        "clear.png": Image.new("L", upright.size, 255),
    }
    for name, image in expected.items():
        np.testing.assert_array_equal(read_image(tmp_path / name), image.convert("RGB"))
