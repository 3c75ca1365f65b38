"""A reranker is calibrated on pairs, in Python and on the command line."""

import json

import pytest
import torch
import transformers
from sentence_transformers import CrossEncoder
from torch.utils.data import DataLoader

import tnlayers as tl
from tests.helpers import compress
from tests.models import bert, sentences, tokenizer
from tnlayers import cli
from tnlayers._inputs.calibration import CalibrationFiles
from tnlayers._inputs.models import Pretrained
from tnlayers.compress._libraries import tokenized

PAIRS = [
    (" ".join(a.split()[:2]), b) for a, b in zip(sentences(48), sentences(96)[48:], strict=True)
]


def classifier(labels):
    config = bert().config
    config.num_labels, config.initializer_range = labels, 0.2
    return transformers.BertForSequenceClassification(config).eval()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    torch.manual_seed(0)
    folder = tmp_path_factory.mktemp("reranker")
    classifier(1).save_pretrained(folder)
    tokenizer().save_pretrained(folder)
    return folder


def rows(batches):
    return sorted(
        ids[mask == 1].tolist()
        for batch in batches
        for ids, mask in zip(batch["input_ids"], batch["attention_mask"], strict=True)
    )


def as_pairs():
    return sorted(tokenizer()(*own)["input_ids"] for own in PAIRS)


@pytest.mark.parametrize(
    "batches",
    [
        PAIRS,
        [[*own, 1.0] for own in PAIRS],
        [PAIRS[:2], PAIRS[2:]],
        DataLoader(PAIRS, 16),
        DataLoader([{"query": a, "passage": b, "label": 1} for a, b in PAIRS], 16),
    ],
)
def test_a_cross_encoder_reads_pairs_as_pairs(folder, batches):
    model = CrossEncoder(str(folder), device="cpu")
    assert rows(tokenized(model, own) for own in batches) == as_pairs()


def test_a_cross_encoder_is_judged_by_the_order_of_its_scores(folder):
    model = CrossEncoder(str(folder), device="cpu")
    small = compress(model, PAIRS * 4, keep_params=0.9)
    found = tl.report(small)
    assert found.calibration["samples"] + found.calibration["held_out_samples"] == 4 * len(PAIRS)
    assert found.agreement <= found.order <= 1 and "rank correlation" in " ".join(
        str(found).split()
    )
    assert small.predict(PAIRS).shape == (len(PAIRS),)


def jsonl(form):
    return "\n".join(json.dumps(form(*own)) for own in PAIRS)


@pytest.mark.parametrize(
    ("labels", "name", "content", "column"),
    [
        (1, "a.jsonl", jsonl(lambda a, b: {"id": "x", "passage": b, "query": a}), None),
        (1, "a.jsonl", jsonl(lambda a, b: {"query": a, "pos": [b], "neg": []}), None),
        (1, "a.jsonl", jsonl(lambda a, b: [a, b]), None),
        (1, "a.csv", "q,text\n" + "\n".join(map(",".join, PAIRS)), None),
        (3, "a.jsonl", jsonl(lambda a, b: {"premise": a, "hypothesis": b, "label": 2}), None),
        (3, "a.jsonl", jsonl(lambda a, b: {"x": b, "y": a, "z": b}), "y,x"),
    ],
    ids=range(6),
)
def test_records_of_two_texts_are_pairs(labels, name, content, column, tmp_path):
    (tmp_path / name).write_text(content)
    loaded = Pretrained(classifier(labels), tokenizer=tokenizer())
    for path in (tmp_path / name, tmp_path):
        assert (
            rows(CalibrationFiles(path, None, column, 0, print).batches("", loaded)) == as_pairs()
        )


def test_a_title_and_a_body_stay_one_text_for_a_classifier(tmp_path):
    (tmp_path / "a.jsonl").write_text(jsonl(lambda a, b: {"title": b, "text": b[::-1]}))
    said, loaded = [], Pretrained(classifier(2), tokenizer=tokenizer())
    batches = CalibrationFiles(tmp_path / "a.jsonl", None, None, 0, said.append).batches("", loaded)
    assert len(rows(batches)) == len(PAIRS) and not any("pairs" in own for own in said)


def test_the_command_says_that_it_reads_pairs(folder, tmp_path, capsys):
    CrossEncoder(str(folder), device="cpu").save(str(tmp_path / "model"))
    (tmp_path / "a.jsonl").write_text(jsonl(lambda a, b: {"query": a, "passage": b}))
    line = [
        "compress",
        tmp_path / "model",
        "--calibration",
        tmp_path / "a.jsonl",
        "-o",
        tmp_path / "o",
    ]
    assert cli.main(list(map(str, line))) == 0
    assert "pairs of 'query' and 'passage'" in capsys.readouterr().err
    used = tl.report(tl.load(tmp_path / "o")).calibration
    assert used["samples"] + used["held_out_samples"] == len(PAIRS)
