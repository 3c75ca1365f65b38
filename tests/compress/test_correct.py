"""`correct` as a whole. Its readers and its files have tests of their own."""

import copy
import json
import weakref

import gguf
import pytest
import torch
import transformers
from torch import nn

import tnlayers
from tests.models import sentences, tokenizer
from tests.quantized_models import (
    correct,
    divergence,
    language_model,
    near_a_subspace,
    network,
    rounded_copy,
    size_on_disk,
    texts,
    write_gguf,
)
from tnlayers import BudgetError, CompressionError, cli
from tnlayers.compress._statistics import _collect


def error(dense, other, x):
    return float((dense(x) - other(x)).square().mean())


def ranks(correction):
    return {layer.name: layer.rank for layer in correction.report.layers}


@pytest.fixture
def files(tmp_path):
    dense = language_model()
    return tmp_path / "model.gguf", dense, write_gguf(dense, tmp_path / "model.gguf")


def test_an_error_of_low_rank_is_found_and_removed():
    dense, x = network(), torch.randn(2048, 96)
    damaged = copy.deepcopy(dense)
    damaged[0].weight += 1e-3 * torch.randn(96, 1) @ torch.randn(1, 96)
    damaged[2].weight += 1e-3 * torch.randn(96, 8) @ torch.randn(8, 96)
    correction = correct(damaged, dense, [x], extra_bytes=0.04)
    assert ranks(correction) == {"0": 1, "2": 8}
    before = error(dense, damaged, x)
    assert error(dense, correction.apply(damaged), x) < 1e-5 * before


def test_one_layer_reaches_the_closed_form_optimum():
    dense = nn.Sequential(nn.Linear(96, 96, bias=False)).requires_grad_(False)
    rounded, x = rounded_copy(dense), torch.randn(8192, 96) * torch.logspace(0, -1.5, 96)
    correction = correct(rounded, dense, [x], extra_bytes=0.11)
    assert ranks(correction) == {"0": 8}
    least = torch.linalg.svdvals(dense(x) - rounded(x))[8:].square().sum() / dense(x).numel()
    assert 1 <= error(dense, correction.apply(rounded), x) / least < 1.05


def test_a_file_is_corrected_and_the_report_is_true(files):
    path, dense, rounded = files
    correction, ids = correct(path, dense, texts()), torch.cat(texts(2))
    before = divergence(dense, rounded, ids)
    after = divergence(dense, correction.apply(rounded), ids)
    assert after < 0.3 * before
    report = correction.report
    assert report.held_out.divergence.before == pytest.approx(before, rel=0.25)
    assert report.held_out.divergence.after == pytest.approx(after, rel=0.25)
    for own in (report.held_out, report.broad):
        assert own.agreement.after > own.agreement.before and own.divergence.kept < 0.5
        assert own.perplexity.after == pytest.approx(own.dense_perplexity, rel=0.05)
    assert report.bytes.before == path.stat().st_size
    assert json.loads(json.dumps(report.to_dict()))["budget"] == {"extra_bytes": 0.3}
    for words in ("KL divergence", "perplexity", "top-1 agreement", "broad text", "llama.cpp"):
        assert words in str(report)
    assert not any("gains little" in own for own in report.warnings)


@pytest.mark.parametrize("share", [0.02, 0.05, 0.3])
def test_both_saved_forms_stay_within_the_budget_and_use_it(files, tmp_path, share):
    path, dense, _ = files
    correction = correct(path, dense, texts(2), extra_bytes=share, effort="quick")
    stated = correction.report.bytes.after - correction.report.bytes.before
    for name in ("adapter.gguf", "adapter"):
        correction.save(tmp_path / name)
        assert 0.4 * stated < size_on_disk(tmp_path / name) <= stated
    assert share * path.stat().st_size - 800 < stated <= share * path.stat().st_size


def test_a_limit_on_time_leaves_out_layers(files):
    path, dense, _ = files
    free = correct(path, dense, texts(2), effort="quick").report
    limit = free.extra_time / 3
    limited = correct(path, dense, texts(2), effort="quick", extra_time=limit).report
    counts = [sum(layer.rank > 0 for layer in own.layers) for own in (limited, free)]
    assert 0 < counts[0] < counts[1] and limited.extra_time <= limit
    assert free.held_out.divergence.after < limited.held_out.divergence.after


def test_without_calibration_the_model_writes_its_own(files):
    path, dense, rounded = files
    correction, ids = correct(path, dense), texts(1)[0]
    assert correction.report.calibration["source"] == "generated text"
    before = divergence(dense, rounded, ids)
    assert divergence(dense, correction.apply(rounded), ids) < 0.4 * before


@pytest.mark.slow
def test_thorough_leaves_less_and_changes_neither_model():
    dense = language_model()
    rounded, batches, ids = rounded_copy(dense), texts(24), torch.cat(texts(2))
    states = [copy.deepcopy(own.state_dict()) for own in (dense, rounded)]
    printed, random = str(rounded.train()), torch.get_rng_state()
    found = [
        correct(rounded, dense, batches, extra_bytes=0.02, effort=effort)
        for effort in ("normal", "thorough")
    ]
    assert torch.equal(random, torch.get_rng_state())
    torch.testing.assert_close([dense.state_dict(), rounded.state_dict()], states, rtol=0, atol=0)
    assert str(rounded) == printed and rounded.training
    assert not any(own._forward_hooks for own in rounded.modules())
    assert found[1].report.distillation["best_step"] > 0
    normal, thorough = (divergence(dense, own.apply(copy.deepcopy(rounded)), ids) for own in found)
    assert thorough < normal


def test_a_network_of_convolutions():
    dense = nn.Sequential(
        *(nn.Conv2d(3, 32, 3, stride=2, padding=1), nn.ReLU()),
        *(nn.Conv2d(32, 32, 3, groups=32), nn.Conv2d(32, 64, 3, padding="same"), nn.ReLU()),
        *(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(64, 32)),
    ).requires_grad_(False)
    rounded, (x, unseen) = rounded_copy(dense), torch.rand(2, 256, 3, 12, 12)
    correction = correct(rounded, dense, [x], extra_bytes=0.1)
    reasons = {layer.name: layer.reason for layer in correction.report.layers}
    assert reasons["2"] == "it is a grouped convolution"
    before = error(dense, rounded, unseen)
    assert error(dense, correction.apply(rounded), unseen) < 0.05 * before


def test_it_warns_where_low_rank_has_nothing_to_find():
    dense = nn.Sequential(nn.Linear(256, 256))
    report = correct(rounded_copy(dense), dense, [torch.randn(4096, 256)], extra_bytes=0.01).report
    assert report.held_out.divergence.kept > 0.9
    assert "gains little" in report.warnings[0] and "gains little" in str(report)


def test_it_names_a_tied_table_that_causes_much_of_the_divergence(tmp_path):
    dense, path = language_model(tied=True), tmp_path / "model.gguf"
    ids, rounded = torch.cat(texts(2)), write_gguf(dense, path)
    only_table = copy.deepcopy(dense)
    only_table.lm_head.weight.copy_(rounded.lm_head.weight)
    share = divergence(dense, only_table, ids) / divergence(dense, rounded, ids)
    (warning,) = (own for own in correct(path, dense, texts()).report.warnings if "no term" in own)
    assert "'lm_head'" in warning
    assert float(warning.partition("%")[0]) / 100 == pytest.approx(share, abs=0.15)


def test_exclude_leaves_a_layer_without_a_term():
    dense = network()
    correction = correct(rounded_copy(dense), dense, [near_a_subspace()], exclude="0")
    assert ranks(correction)["0"] == 0 < ranks(correction)["2"]
    assert "excluded by '0'" in str(correction.report)


def test_a_resumed_run_shares_statistics_and_no_terms(files, tmp_path, monkeypatch):
    path, dense, _ = files
    other, batches = tmp_path / "other.gguf", texts(2)
    write_gguf(dense, other, "Q5_0")
    fresh = correct(other, dense, batches).report
    correct(path, dense, batches, resume=tmp_path / "work")
    monkeypatch.setattr(_collect, "_feed", None)
    resumed = correct(other, dense, batches, resume=tmp_path / "work").report
    assert resumed.layers == fresh.layers
    assert resumed.held_out.divergence.after == pytest.approx(fresh.held_out.divergence.after, 1e-3)


def test_a_torch_model_gets_the_same_terms_with_a_resume_folder(tmp_path):
    dense, x = network(), near_a_subspace()
    rounded = rounded_copy(dense)
    runs = [correct(rounded, dense, [x], resume=own) for own in (None, tmp_path, tmp_path)]
    plain, *others = (own.apply(copy.deepcopy(rounded))(x) for own in runs)
    torch.testing.assert_close(others, [plain, plain])


def test_little_memory_gives_the_same_terms():
    dense, x = network(), near_a_subspace()
    rounded = rounded_copy(dense)
    plenty, little = (correct(rounded, dense, [x], max_memory=own) for own in (None, 80_000))
    outputs = [own.apply(copy.deepcopy(rounded))(x) for own in (plenty, little)]
    torch.testing.assert_close(*outputs, atol=1e-4, rtol=1e-3)
    with pytest.raises(CompressionError, match="max_memory"):
        correct(rounded, dense, [x], max_memory=1000)


@pytest.mark.slow
def test_a_file_is_never_held_dequantized(files, monkeypatch):
    (path, dense, _), alive, counts, dequantize = files, [], [], gguf.dequantize

    def counting(*args):
        values = dequantize(*args).copy()
        alive.append(weakref.ref(values))
        alive[:] = [own for own in alive if own() is not None]
        counts.append(len(alive))
        return values

    monkeypatch.setattr(gguf, "dequantize", counting)
    correct(path, dense, texts(), effort="thorough")
    assert len(counts) > 100 and max(counts) <= 3


def test_a_dense_model_in_bfloat16(tmp_path):
    dense = language_model().bfloat16()
    rounded = write_gguf(dense, tmp_path / "model.gguf")
    correction, ids = correct(tmp_path / "model.gguf", dense, texts(2)), texts(1)[0]
    before = divergence(dense, rounded, ids)
    assert divergence(dense, correction.apply(rounded), ids) < 0.4 * before


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        *(({"extra_bytes": own}, BudgetError, "a share") for own in (0, 3, True, "3%", torch.nan)),
        ({"extra_bytes": 1e-4}, BudgetError, "lowest value that has room"),
        ({"extra_time": -1}, BudgetError, "above 0"),
        ({"extra_time": 0.1}, CompressionError, "needs a GGUF file"),
        ({"effort": "best"}, CompressionError, "effort must be"),
        ({"dense": "org/model"}, CompressionError, "load it first"),
        ({"quantized": 4}, CompressionError, "path of a GGUF file"),
        ({"calibration": []}, CompressionError, "empty"),
    ],
)
def test_bad_arguments_are_refused(options, kind, message):
    dense = network()
    given = {"quantized": rounded_copy(dense), "dense": dense, "calibration": [near_a_subspace()]}
    with pytest.raises(kind, match=message):
        correct(**given | options)


def test_the_lowest_budget_that_an_error_names_is_met():
    dense = network()
    given = rounded_copy(dense), dense, [near_a_subspace()]
    with pytest.raises(BudgetError) as caught:
        correct(*given, extra_bytes=1e-4)
    lowest = float(str(caught.value).split()[-1].rstrip("."))
    assert sum(ranks(correct(*given, extra_bytes=lowest)).values()) == 1


def test_the_command_line(files, tmp_path, capsys, monkeypatch):
    (_, dense, rounded), _ = files, monkeypatch.chdir(tmp_path)
    for model, folder in ((dense, "dense"), (rounded, "rounded")):
        model.save_pretrained(folder)
        tokenizer().save_pretrained(folder)
    (tmp_path / "notes.txt").write_text("\n".join(sentences(200)))
    common = "--dense dense --calibration notes.txt --extra-bytes 10% --effort quick --quiet"
    for given, out in (("model.gguf", "adapter.gguf"), ("rounded", "adapter")):
        assert cli.main(f"correct {given} {common} -o {out}".split()) == 0
        assert "of the divergence is left" in capsys.readouterr().out
    assert gguf.GGUFReader("adapter.gguf").get_field("general.type").contents() == "adapter"
    assert (tmp_path / "adapter" / "adapter_config.json").exists()

    monkeypatch.setattr(transformers.PreTrainedModel, "from_pretrained", None)  # None is loaded.
    for words, message in [
        ("model.gguf -o model.gguf", "is no adapter"),
        ("missing.gguf -o x.gguf", "does not exist"),
        ("rounded -o x.gguf", "has to be made for the GGUF file"),
    ]:
        assert cli.main(f"correct {words} {common}".split()) == 1
        assert message in capsys.readouterr().err


def test_the_result_has_public_classes(files):
    correction = correct(files[0], files[1], texts(1), effort="quick")
    assert type(correction) is tnlayers.Correction and "terms" in repr(correction)
    assert type(correction.report) is tnlayers.CorrectionReport
