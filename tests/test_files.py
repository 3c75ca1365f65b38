"""Calibration files as people have them."""

import bz2
import gzip
import json
import lzma

import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
import soundfile
import torch
import transformers
from PIL import Image, features

import tnlayers as tl
from tests.compress.saving.test_folder import wav2vec2
from tests.helpers import gpt, params
from tests.models import sentence_model, sentences, tokenizer
from tnlayers import cli
from tnlayers._inputs import text
from tnlayers._inputs.audio import read_audio
from tnlayers._inputs.calibration import CalibrationFiles
from tnlayers._inputs.images import image_batches, read_image
from tnlayers._inputs.models import Pretrained
from tnlayers._inputs.tokens import chat_template

A, B, C = "The kettle is on, at last.", "Who left the gate open?", "Nobody saw the goat leave."


def lines(*records):
    return "\n".join(map(json.dumps, records))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("alpaca.jsonl", lines({"instruction": A, "input": B, "output": C})),
        ("turned.jsonl", lines({"output": C, "input": B, "instruction": A})),
        (
            "tools.jsonl",
            lines(
                {
                    "messages": [
                        *({"role": "user", "content": x} for x in (A, B, C)),
                        {"role": "assistant"},
                    ]
                }
            ),
        ),
        ("joined.jsonl", lines({"prompt": A, "completion": B, "text": f"{A}\n{B}\n{C}"})),
        (
            "own_names.jsonl",
            lines({"id": "doc-1", "ask": A, "reply": B, "note": C, "url": "a.b/c"}),
        ),
        ("mixed.jsonl", lines({"text": A}, {"content": B}, {"text": C})),
        ("pairs.csv", f'id,question,answer\n1,"{A}",{B}\n2,{C},\n'),
        ("commas.csv", f"text\n{A}\n{B}\n{C}\n"),
        ("nul.txt", f"{A}\0\n{B}\n{C}\0\0\0\0\0\0"),
        ("nul.csv", f'id,text\n1,"{A}\0"\n2,{B}\n3,{C}'),
    ],
)
def test_all_of_the_text_is_read_in_order(name, content, tmp_path):
    (tmp_path / name).write_text(content)
    assert text.read_text(tmp_path / name) == f"{A}\n{B}\n{C}"


@pytest.mark.parametrize("header", ["text", "review"])
def test_a_single_column_is_not_cut_at_its_commas(header, tmp_path):
    (tmp_path / "t.csv").write_text(f"{header}\n{A}\n{A}\n{A}\n")
    assert text.read_text(tmp_path / "t.csv") == f"{A}\n{A}\n{A}"


@pytest.mark.parametrize("rows", [[A, f'"{B}', C, A], [f'"{A}', B, f'"{C}'], [f'"{A}', B, f'{C}"']])
def test_a_stray_quote_merges_no_rows(rows, tmp_path):
    (tmp_path / "t.tsv").write_text("text\tlabel\n" + "".join(f"{row}\t1\n" for row in rows))
    assert text.read_text(tmp_path / "t.tsv") == "\n".join(rows)


@pytest.mark.parametrize(("suffix", "module"), [("gz", gzip), ("bz2", bz2), ("xz", lzma)])
def test_compressed_files(suffix, module, tmp_path):
    path, packed = (
        tmp_path / f"t.jsonl.{suffix}",
        module.compress(lines({"text": A}, {"text": B}).encode()),
    )
    path.write_bytes(packed)
    assert text.read_text(path) == f"{A}\n{B}"
    path.write_bytes(packed[:-20])
    with pytest.raises(tl.CompressionError, match="damaged"):
        text.read_text(path)


def test_parquet(tmp_path):
    pyarrow.parquet.write_table(
        pyarrow.table({"id": [1, 2, 3], "text": [A, None, B]}), tmp_path / "t.parquet"
    )
    assert text.read_text(tmp_path / "t.parquet") == f"{A}\n{B}"
    (tmp_path / "t.parquet").write_text(A)
    with pytest.raises(tl.CompressionError, match="as Parquet"):
        text.read_text(tmp_path / "t.parquet")


@pytest.mark.parametrize("indent", [None, 1])
@pytest.mark.parametrize("wrapped", [False, True])
def test_a_json_array_past_the_limit_gives_its_start(indent, wrapped, tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MOST_BYTES", 1000)
    records = [{"id": k, "text": A} for k in range(100)]
    (tmp_path / "t.json").write_text(
        json.dumps({"data": records} if wrapped else records, indent=indent)
    )
    read = text.read_text(tmp_path / "t.json").split("\n")
    assert set(read) == {A} and len(read) > 10


@pytest.mark.parametrize("keys", [("role", "content", "user"), ("from", "value", "human")])
def test_a_chat_goes_through_the_models_template_or_that_is_said(keys, tmp_path):
    role, content, user = keys
    (tmp_path / "t.jsonl").write_text(
        lines({"chat": [{role: user, content: A}, {role: "assistant", content: B}]})
    )
    own, said = tokenizer(), []
    assert (
        text.read_text(tmp_path / "t.jsonl", say=said.append, template=chat_template(own))
        == f"{A}\n{B}"
    )
    assert "no chat template" in said[0]
    own.chat_template = "{% for m in messages %}<{{ m.role }}>{{ m.content }}{% endfor %}"
    assert (
        text.read_text(tmp_path / "t.jsonl", template=chat_template(own))
        == f"<user>{A}<assistant>{B}"
    )


def token_rows(path):
    batches = CalibrationFiles(path, None, None, 0, print).batches("gpt", Pretrained(gpt()))
    return sorted(row for batch in batches for row in batch["input_ids"].tolist())


def test_token_ids_are_the_inputs(tmp_path):
    ids = np.arange(96, dtype=np.uint16).reshape(3, 32)
    np.save(tmp_path / "rows.npy", ids)
    np.save(tmp_path / "stream.npy", ids.flatten())
    np.savez(tmp_path / "named.npz", input_ids=ids, attention_mask=np.ones_like(ids))
    (tmp_path / "t.jsonl").write_text(
        lines(*({"id": "doc", "input_ids": row} for row in ids.tolist()))
    )
    assert all(token_rows(path) == ids.tolist() for path in tmp_path.iterdir())
    for wrong, message in [(ids + 50, "from 0 to 96"), (np.array([{}]), "arrays of numbers")]:
        np.save(tmp_path / "rows.npy", wrong)
        with pytest.raises(tl.CompressionError, match=message):
            token_rows(tmp_path / "rows.npy")


def tone(rate):
    return 0.5 * np.sin(2 * np.pi * 440 * np.arange(rate // 2) / rate)


def test_audio_is_mixed_down_and_resampled(tmp_path):
    soundfile.write(tmp_path / "a.flac", np.stack([1.5 * tone(44100), 0.5 * tone(44100)], 1), 44100)
    np.testing.assert_allclose(
        read_audio(tmp_path / "a.flac", 16000)[200:-200], tone(16000)[200:-200], atol=1e-3
    )


def test_a_speech_model_and_a_folder_of_recordings(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = wav2vec2()[0]
    model.save_pretrained("model")
    transformers.Wav2Vec2FeatureExtractor(sampling_rate=1000).save_pretrained("model")
    (tmp_path / "clips").mkdir()
    for k in range(4):
        soundfile.write(f"clips/{k}.wav", tone(8000 + 1000 * k), 8000)
    (tmp_path / "clips" / "notes.txt").write_text(A)
    assert (
        cli.main(["compress", "model", "--keep-params=80%", "--calibration=clips", "-o", "out"])
        == 0
    )
    assert "notes.txt" in capsys.readouterr().err and params(tl.load("out")) <= 0.8 * params(model)
    assert transformers.AutoFeatureExtractor.from_pretrained("out").sampling_rate == 1000


def test_a_sentence_transformer_stays_whole(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = sentence_model(tmp_path / "bert")
    model.save("model")
    (tmp_path / "t.txt").write_text("\n".join(sentences()))
    assert cli.main(["compress", "model", "--calibration", "t.txt", "-o", "out"]) == 0
    ours, dense = (
        own.encode(["w1 w5 w9"], convert_to_tensor=True) for own in (tl.load("out"), model)
    )
    assert ours.shape == (1, 48) and torch.cosine_similarity(ours, dense) > 0.95


PICTURE = "data:image/png;base64," + "iVBORw0KGgo" * 40
RECORDS = [{"id": f"r{k}", "label": "news", "text": own} for k, own in enumerate((A, B, C))]


def asking(own, part):
    return {"messages": [{"role": "user", "content": [{"type": "text", "text": own}, part]}]}


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("numbered.csv", f'id,type,message\n1,text,"{A}"\n2,note,{B}\n3,note,{C}'),
        ("late.csv", f'id,type,message\na,note,"{A}"\nb,text,{B}\nc,text,{C}'),
        ("trailing.csv", f'id,type,message,\n1,text,"{A}",\n2,note,{B},\n3,note,{C},'),
        ("titled.csv", f'Export,Monday\ntext,label\n"{A}",x\n{B},y\n{C},x'),
        ("wrapped.json", json.dumps({"tags": ["news", "sport"], "data": RECORDS})),
        ("deep.json", json.dumps({"info": {"by": "me"}, "result": {"rows": RECORDS}})),
        ("columns.json", json.dumps({"label": ["a", "b", "a"], "text": [A, B, C]})),
        (
            "pictures.jsonl",
            lines(
                asking(A, {"type": "image_url", "image_url": {"url": PICTURE}}),
                asking(B, {"type": "image_url", "image_url": "https://example.org/a.png"}),
                asking(C, {"inline_data": {"data": PICTURE.partition(",")[2]}}),
            ),
        ),
        (
            "tagged.jsonl",
            lines(
                *({"ner_tags": ["B-LOC"] * len(x.split()), "tokens": x.split()} for x in (A, B, C))
            ),
        ),
    ],
)
def test_only_the_text_is_read_of_records_with_other_things_around_it(name, content, tmp_path):
    (tmp_path / name).write_text(content)
    assert text.read_text(tmp_path / name) == f"{A}\n{B}\n{C}"


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize("most", [3000, 3017, 3040])
def test_wrapped_records_beyond_the_limit_are_read_up_to_it(indent, most, tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MOST_BYTES", most)
    whole = {"tags": ["news", "sport"], "data": RECORDS * 100}
    (tmp_path / "a.json").write_text(json.dumps(whole, indent=indent))
    found = text.read_text(tmp_path / "a.json").split("\n")
    assert len(found) > 20 and found == ([A, B, C] * 100)[: len(found)]


@pytest.mark.parametrize(
    ("dtype", "white", "brightest"),
    [(np.float32, 1, 1.02), (np.float32, 255, 255), (np.int32, 255, 255), (np.int32, 65535, 65535)],
)
def test_a_deep_tiff_shows_its_picture(dtype, white, brightest, tmp_path):
    grey = np.arange(256.0).reshape(16, 16)
    values = grey * white / 255
    values[-1, -1] = brightest
    Image.fromarray(values.astype(dtype)).save(tmp_path / "a.tiff")
    assert np.array_equal(np.asarray(read_image(tmp_path / "a.tiff"))[..., 0], grey)


@pytest.mark.skipif(not features.check("avif"), reason="this Pillow reads no AVIF")
def test_a_damaged_avif_is_skipped(tmp_path):
    noise = np.random.default_rng(0).integers(256, size=(64, 64, 3), dtype=np.uint8)
    Image.fromarray(noise).save(tmp_path / "good.avif")
    whole, skipped = (tmp_path / "good.avif").read_bytes(), []
    start = whole.index(b"mdat") + 4
    (tmp_path / "bad.avif").write_bytes(whole[:start] + b"\xff" * (len(whole) - start))
    batches = list(image_batches(tmp_path, lambda own: torch.ones(3), 0, skipped))
    assert [len(own) for own in batches] == [1] and skipped == [tmp_path / "bad.avif"]


@pytest.mark.parametrize("name", ["a.json", "a.jsonl", "a.csv"])
def test_an_empty_file_is_said_to_hold_no_text(name, tmp_path):
    (tmp_path / name).touch()
    with pytest.raises(tl.CompressionError, match="holds no text"):
        text.read_text(tmp_path / name)
