"""Batches as loaders give them. Each form gives the model that the plain form gives."""

import pytest
import torch
import torchvision
import transformers
from torch import nn

import tnlayers as tl
from tests.helpers import (
    ConvNet,
    compress,
    error,
    factorized,
    images,
    mlp,
    same_weights,
    tokens,
    vectors,
)
from tests.models import bert, sentence_model, sentences


def classifier():
    return bert(transformers.BertForSequenceClassification)


def padded():
    lengths = torch.arange(8)[:, None] + 12
    return [(ids, (torch.arange(24) < lengths).long()) for ids in tokens(2)]


def said(model):
    return " ".join(tl.report(model).warnings)


@pytest.mark.slow
def test_masks_lists_and_other_columns():
    model, pairs, labels = classifier(), padded(), torch.zeros(8, dtype=torch.long)
    dicts = [{"input_ids": ids, "attention_mask": mask} for ids, mask in pairs]
    expected = compress(model, dicts)
    assert not same_weights(expected, compress(model, [ids for ids, _ in pairs]))
    lists = [{key: value.tolist() for key, value in own.items()} for own in dicts]
    for form in (pairs, [(*pair, labels) for pair in pairs], lists):
        assert same_weights(small := compress(model, form), expected) and "unused" not in said(
            small
        )
    small = compress(model, [{"idx": torch.arange(8), "text": ["a"] * 8, **own} for own in dicts])
    assert same_weights(small, expected) and "'idx'" in said(small) and "'text'" in said(small)


def test_what_is_left_out_of_a_tuple_is_said():
    class Conditioned(nn.Module):
        def __init__(self):
            super().__init__()
            self.body = mlp()

        def forward(self, x, shift=None):
            return self.body(x if shift is None else x + shift)

    assert "went unused" in said(compress(Conditioned(), [(x, 2 * x) for x in vectors()]))
    small = compress(mlp(), [(x, torch.zeros(64)) for x in vectors()])
    assert "unused" not in said(small) and "as labels: entry 2" in str(tl.report(small))


class Rows(torch.utils.data.Dataset):
    def __init__(self, rows):
        self.rows = rows

    def __len__(self):
        return len(self.rows)

    def __getitem__(self, k):
        return self.rows[k]


@pytest.mark.parametrize(
    "form", [list, Rows, lambda rows: [{"input_ids": r.tolist()} for r in rows]]
)
@pytest.mark.slow
def test_rows_of_tokens_of_uneven_lengths(form):
    rows = [torch.randint(97, (5 + k % 7,)) for k in range(24)]
    used = tl.report(compress(classifier(), form(rows))).calibration
    assert used["samples"] + used["held_out_samples"] == 24


def test_single_images_get_a_batch_axis():
    used = tl.report(compress(ConvNet().eval(), list(images(1)[0]))).calibration
    assert used["samples"] + used["held_out_samples"] == 16


@pytest.mark.parametrize(
    ("own", "given"), [(torch.bfloat16, torch.float32), (torch.float32, torch.float64)]
)
def test_floats_are_cast_to_the_models_dtype(own, given):
    model, batches = mlp().to(own), vectors()
    expected = compress(model, [x.to(own) for x in batches])
    assert same_weights(compress(model, [x.to(given) for x in batches]), expected)


@pytest.mark.parametrize("with_targets", [False, True])
@pytest.mark.slow
def test_a_detector_takes_lists_of_images_and_may_find_nothing(with_targets):
    backbone = nn.Sequential(nn.Conv2d(3, 16, 3, 4), nn.ReLU(), nn.Conv2d(16, 16, 3, 2))
    backbone.out_channels = 16
    anchors = torchvision.models.detection.anchor_utils.AnchorGenerator(((16,),), ((1.0,),))
    sizes = {"min_size": 48, "max_size": 64, "anchor_generator": anchors}
    model = torchvision.models.detection.RetinaNet(backbone, 3, **sizes).eval()
    batches = [[torch.rand(3, 40, 50), torch.rand(3, 48, 44)] for _ in range(3)]
    assert not len(model(batches[0])[0]["boxes"])
    if with_targets:
        batches = [(tuple(own), ({"boxes": torch.ones(1, 4)},) * 2) for own in batches]
    assert factorized(compress(model, batches, formats="lowrank"))


@pytest.mark.parametrize("form", ["strings", "lists", "tokenized"])
@pytest.mark.slow
def test_a_sentence_transformer(form, tmp_path):
    model, texts = sentence_model(tmp_path), sentences()
    lists = [texts[k : k + 16] for k in range(0, 64, 16)]
    batches = {"strings": texts, "lists": lists, "tokenized": map(model.preprocess, lists)}[form]
    small = compress(model, batches)
    ours, dense = (own.encode(texts[:8], convert_to_tensor=True) for own in (small, model))
    assert tl.report(small).agreement_measure == "cosine" and 0 < error(ours, dense) < 0.15


class Denoiser(nn.Module):
    def __init__(self):
        super().__init__()
        self.body, self.time, self.label = mlp(), mlp((1, 256, 32)), nn.Embedding(900, 32)

    def forward(self, x, t=None, c=None, scale=None):
        x = x if t is None else x + self.time(t[:, None])
        x = x if c is None else x + self.label(c)
        return self.body(x if scale is None else x * scale[:, None])


def test_entries_for_optional_arguments_are_used_if_they_reach_more_layers():
    model = Denoiser()
    tuples = [(x, torch.rand(64), torch.randint(900, (64,))) for x in vectors()]
    expected = compress(
        model, [dict(zip("xtc", own, strict=True)) for own in tuples], keep_params=0.4
    )
    assert same_weights(compress(model, tuples, keep_params=0.4), expected)
    labelled = compress(model, [(*own, torch.zeros(64)) for own in tuples], keep_params=0.4)
    assert same_weights(labelled, expected) and "as labels: entry 4" in str(tl.report(labelled))


def test_a_budget_that_fails_on_idle_layers_says_what_was_left_out():
    with pytest.raises(tl.BudgetError, match=r"never called.*the last 2 went unused"):
        compress(Denoiser(), [(x, x, x) for x in vectors()], keep_params=0.4)
