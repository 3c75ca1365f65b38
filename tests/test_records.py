"""On the command line, a model that takes one text at a time gets each record as a sample."""

import json

import pytest
import transformers

import tnlayers as tl
from tests.helpers import gpt
from tests.models import bert, sentences, tokenizer
from tnlayers import cli
from tnlayers._inputs.calibration import CalibrationFiles
from tnlayers._inputs.models import Pretrained


def classifier():
    return bert(transformers.BertForSequenceClassification)


def write(path, texts):
    forms = {
        ".jsonl": lambda own: json.dumps({"text": own.replace(" ", "\n", 1), "label": 1}),
        ".csv": lambda own: f"{own},1",
        ".txt": str,
    }
    path.write_text(
        "text,label\n" * (path.suffix == ".csv") + "\n".join(map(forms[path.suffix], texts))
    )


def samples(path, model):
    batches = CalibrationFiles(path, None, None, 0, print).batches(
        "model", Pretrained(model, tokenizer=tokenizer())
    )
    rows = [
        ids[batch["attention_mask"][k] == 1] if "attention_mask" in batch else ids
        for batch in batches
        for k, ids in enumerate(batch["input_ids"])
    ]
    return sorted(" ".join(tokenizer().convert_ids_to_tokens(own)) for own in rows)


def on_a_decoder():
    return transformers.GPT2ForSequenceClassification(gpt().config).eval()


@pytest.mark.parametrize("name", ["a.jsonl", "a.csv", "a.txt"])
@pytest.mark.parametrize("build", [classifier, on_a_decoder])
def test_a_classifier_gets_each_record_or_line_by_itself(name, build, tmp_path):
    write(tmp_path / name, texts := sentences(50))
    assert samples(tmp_path / name, build()) == samples(tmp_path, build()) == sorted(texts)


@pytest.mark.parametrize(
    ("build", "name", "is_apart"),
    [(gpt, "a.jsonl", False), (bert, "a.txt", False), (bert, "a.jsonl", True)],
)
def test_running_text_stays_in_windows(build, name, is_apart, tmp_path):
    write(tmp_path / name, texts := sentences(50))
    found = samples(tmp_path / name, build())
    assert found == sorted(texts) if is_apart else {len(own.split()) for own in found} == {32}


def test_a_long_record_loses_nothing(tmp_path):
    write(tmp_path / "a.jsonl", [" ".join(sentences(20)), "w1 w2"])
    lengths = [len(own.split()) for own in samples(tmp_path / "a.jsonl", classifier())]
    assert max(lengths) == 32 and sum(lengths) == 2 + sum(5 + n % 9 for n in range(20))


@pytest.mark.parametrize(
    ("count", "build"), [(400, classifier), (24, classifier), (24, on_a_decoder)]
)
def test_the_report_counts_records_and_warns_of_few(count, build, tmp_path):
    build().save_pretrained(tmp_path / "dense")
    tokenizer().save_pretrained(tmp_path / "dense")
    write(tmp_path / "a.jsonl", sentences(count))
    arguments = [tmp_path / "dense", "--calibration", tmp_path / "a.jsonl", "-o", tmp_path / "out"]
    assert cli.main(["compress", *map(str, arguments), "--quiet"]) == 0
    record = tl.report(tl.load(tmp_path / "out"))
    assert record.calibration["samples"] + record.calibration["held_out_predictions"] == count
    assert any("Too few predictions" in own for own in record.warnings) == (count == 24)
