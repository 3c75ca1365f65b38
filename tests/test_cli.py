import csv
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
from tnlayers._inputs.text import read_text
from tnlayers._inputs.tokens import text_batches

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
    (root / "legacy.txt").write_text("Добрый день, мир", encoding="cp1251")
    (root / "blank.txt").write_text(" \n")
    (root / "rows.csv").write_text("id,text\n1,a\n")
    (root / "broken.jsonl").write_text("{'text': 'a'}\n")
    (root / "report.pdf").write_text("%PDF")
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


@pytest.mark.slow
def test_an_image_model_and_a_folder_with_stray_files(run, tmp_path):
    status, _, err = run(
        "compress resnet --keep-macs 0.5 --calibration photos --quiet -o", tmp_path / "a"
    )
    assert status == 0 and "skipped 2" in err and "[red]notes.txt, cut.png" in err
    small, x = tl.load(tmp_path / "a"), torch.ones(1, 3, 32, 32)
    assert 0.45 <= macs(small, x) / macs(tl.decompress(small), x) <= 0.5
    assert tl.report(small).calibration["samples"] == 10


@pytest.mark.slow
def test_two_processes_under_torchrun_save_one_model(files, run, tmp_path):
    line = "compress gpt --keep-params 0.6 --calibration text.txt --quiet -o"
    launch = "-m torch.distributed.run --nproc-per-node 2 --rdzv-backend c10d"
    launch += " --rdzv-endpoint 127.0.0.1:0 --local-addr 127.0.0.1 -m tnlayers"
    command = [sys.executable, *f"{launch} {line}".split(), tmp_path / "two"]
    done = subprocess.run(command, cwd=files, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("saved to") == done.stdout.count("transformer.h.0.mlp.c_fc") == 1
    assert run(line, tmp_path / "one")[0] == 0
    two, one = (tl.load(tmp_path / name) for name in ("two", "one"))
    assert 0.55 <= params(two) / params(gpt()) <= 0.6
    assert tl.report(two).output_error == pytest.approx(tl.report(one).output_error, rel=0.1)


@pytest.mark.slow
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
        ("compress gpt --keep-macs half", "such as 0.8 or 80%"),
        ("compress gpt --keep 0.5", "unrecognized arguments"),
        ("compress gpt --keep-params 0.01", "out of reach"),
        ("compress gpt --formats cp,zip", "unknown format 'zip'"),
        ("compress gpt --include mlp", "near names: 'transformer.h.0.mlp.c_fc'"),
        ("compress gpt --device tpu", "cannot be used"),
        ("compress gpt --calibration nowhere", "nowhere does not exist"),
        ("compress gpt --calibration photos/cats", "takes text"),
        ("compress gpt --calibration blank.txt", "holds no text"),
        ("compress gpt --calibration rows.csv --column body", "it has 'id', 'text'"),
        ("compress gpt --calibration broken.jsonl", "line 1 is no JSON"),
        ("compress gpt --calibration report.pdf", "export the text"),
        ("compress gpt --max-memory lots", "such as '4GB'"),
        ("compress gpt --distill-steps -1", "at least 0"),
        ("compress gpt --keep-latency 2", "fraction of the model's time"),
        ("compress gpt --min-agreement 0.9", "pass calibration"),
        ("compress gpt --resume text.txt", "no writable folder"),
        ("compress gpt --calibration photos/cats/0.png", "is not utf-8 text"),
        ("compress gpt --calibration legacy.txt", "--encoding cp1251"),
        ("compress gpt --calibration text.txt --encoding zip", "unknown --encoding"),
        ("compress no-tokenizer --calibration text.txt", "no tokenizer"),
        ("compress resnet --calibration text.txt", "takes images"),
        ("compress resnet --calibration empty", "it is empty"),
        ("compress resnet --calibration gpt", "is a readable image"),
        ("compress photos", "not a model folder"),
        ("compress text.txt", "call tnlayers.compress_model"),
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
    assert "tnlayers did not save" in run("compress ./gone -o gpt")[2]
    assert "not a saved tnlayers model" in run("report gpt")[2]


def test_ctrl_c_exits_quietly(run, tmp_path, monkeypatch):
    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    monkeypatch.setattr(cli, "compress_model", interrupt)
    assert run("compress gpt -o", tmp_path / "out") == (130, "", "tnlayers: interrupted\n")


@pytest.mark.slow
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
    said = []
    assert read_text(tmp_path / "t", say=said.append) == TEXT
    assert ["read as cp1252" in line for line in said] == [True] * (encoding == "cp1252")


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


LINES = [
    'First, a "quoted" café; then more.',
    "Two\nlines of some text here",
    "and a third, at last",
]


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "top",
    [[["id", "Text", "label"]], [["Reviews"], [], ["id", "review", "label"]], []],
    ids=["usual", "titled", "no header"],
)
def test_a_table_gives_its_column_of_text(tmp_path, delimiter, encoding, top):
    rows = [*top, *([k, line, "good"] for k, line in enumerate(LINES * 2)), ["", "", ""]]
    with (tmp_path / "t.CSV").open("w", encoding=encoding, newline="") as file:
        csv.writer(file, delimiter=delimiter).writerows(rows)
    assert read_text(tmp_path / "t.CSV") == "\n".join(LINES * 2)
    if top:
        assert read_text(tmp_path / "t.CSV", column="label") == "\n".join(["good"] * 6)


def test_a_column_that_is_not_named_as_text_is_never_taken_silently(tmp_path):
    (tmp_path / "t.csv").write_text("id,text,label\n1,,good\n2,,bad\n")
    said = []
    assert read_text(tmp_path / "t.csv", say=said.append) == "good\nbad"
    assert "reading 'label'" in said[0]


def test_a_table_of_one_column_keeps_its_commas(tmp_path):
    (tmp_path / "t.csv").write_text('text\none, two\nthree\n"four, five"\n')
    assert read_text(tmp_path / "t.csv") == "one, two\nthree\nfour, five"


@pytest.mark.parametrize(
    "record",
    [
        lambda line: {"id": "x", "text": line},
        lambda line: {"id": 1, "review": line, "label": "ok"},
        lambda line: {"messages": [{"role": "user", "content": line}]},
        lambda line: line,
    ],
)
def test_json_records_give_their_text_and_bad_lines_are_named(tmp_path, record):
    lines, said = [json.dumps(record(line)) for line in LINES], []
    (tmp_path / "t.jsonl").write_text("\r\n".join([*lines[:2], "", "{cut", lines[2]]), "utf-16")
    (tmp_path / "t.json").write_text(json.dumps(list(map(record, LINES)), indent=1))
    assert read_text(tmp_path / "t.jsonl", say=said.append) == "\n".join(LINES)
    assert read_text(tmp_path / "t.json") == "\n".join(LINES)
    assert said[0].endswith("skipped 1 lines that are not JSON: 4")


@pytest.mark.slow
def test_a_folder_of_texts_with_distillation_and_a_page(run, tmp_path):
    texts, out, page = tmp_path / "texts", tmp_path / "out", tmp_path / "page.html"
    (texts / "deep").mkdir(parents=True)
    (texts / "a.TXT").write_text(TEXT, "utf-16")
    (texts / "deep" / "b.jsonl").write_text(json.dumps({"text": TEXT}))
    (texts / "empty.txt").touch()
    picture().save(texts / "c.png")
    line = "compress gpt --distill-steps 5 --max-memory 100kB --quiet --calibration"
    status, shown, err = run(line, texts, "--resume", tmp_path / "steps", "-o", out)
    assert status == 0 and "Distillation: " in shown and "kind: c.png, empty.txt" in err
    used = tl.report(tl.load(out)).calibration
    assert (used["samples"] + used["held_out_samples"]) * 32 == 2 * 960
    expected = tl.report(tl.load(out)).to_html()
    assert run("report", out, "--html")[1] == run("report --html", out)[1] == expected
    assert run("report", out, "--html", page)[0] == run("report", out, "--html", page)[0] == 0
    assert page.read_text() == expected
    assert "not an earlier report" in run("report", out, "--html", texts / "a.TXT")[2]
    assert (texts / "a.TXT").read_text("utf-16") == TEXT


@pytest.mark.slow
def test_a_runtime_a_generation_and_a_multiple_reach_the_report(run, tmp_path):
    options = "--runtime onnx-int8 --new-tokens 4 --multiple-of 12 --effort quick"
    assert run(f"compress gpt --calibration text.txt {options} -o", tmp_path / "small")[0] == 0
    report = tl.report(tl.load(tmp_path / "small"))
    assert report.runtime["dense_agreement"] > 0.5 and report.generation["new_tokens"] == 4
    assert all(row.rank % 12 == 0 for row in report.layers if row.format in ("lowrank", "narrow"))


def test_a_sweep_prints_its_table_and_saves_its_models_and_its_picture(run, tmp_path):
    line = "sweep gpt --keep-params 0.8,60% 0.001 --calibration text.txt --effort quick --json -o"
    status, out, _ = run(line, tmp_path / "all", "--plot", tmp_path / "a.png")
    dense, *rows = json.loads(out)["rows"]
    assert status == 0 and dense["params"] == params(gpt()) and rows[2] == {"budget": 0.001}
    for row in rows[:2]:
        small = tl.load(tmp_path / "all" / f"keep-params-{row['budget']}")
        assert params(small) == row["params"] <= row["budget"] * dense["params"]
    assert Image.open(tmp_path / "a.png").width > 500


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ("--keep-params 0.5 --keep-macs 0.5", "one kind"),
        ("--keep-params 0.5,2", "got 2"),
        ("--keep-params ,", "must list"),
        ("--plot text.txt", "--plot is a .png"),
    ],
)
def test_a_sweep_checks_its_arguments_before_it_opens_a_model(run, more, cause):
    status, _, err = run(f"sweep ./nowhere {more}")
    assert status == 1 and cause in err
