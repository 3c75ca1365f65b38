"""Each family of torchvision's classifiers, and the usual transformers, small and untrained."""

import pytest
import torch
import transformers
from torch import nn
from torchvision import models
from torchvision.models import convnext, efficientnet, mobilenetv3, regnet, swin_transformer

import tnlayers as tl
from tests.helpers import compress, error, factorized, macs, params, tokens


def narrowed(model, inputs):
    model.classifier = nn.Sequential(nn.Linear(inputs, 32), nn.ReLU(), nn.Linear(32, 10))
    return model


def swin(**options):
    return models.SwinTransformer([2, 2], 16, [2, 2], [2, 2], [4, 4], num_classes=10, **options)


def mobilenet_v3():
    block = mobilenetv3.InvertedResidualConfig
    blocks = [block(16, 3, 32, 16, True, "RE", 2, 1, 1), block(16, 5, 48, 24, True, "HS", 1, 1, 1)]
    return models.MobileNetV3(blocks, 32, 10)


def efficient():
    blocks = [
        efficientnet.FusedMBConvConfig(2, 3, 1, 16, 16, 1),
        efficientnet.MBConvConfig(4, 3, 2, 16, 24, 2),
    ]
    return models.EfficientNet(blocks, 0.1, num_classes=10)


BOUND = 0.005
UNTOUCHED = {"init_weights": False, "num_classes": 10}
# For each: how to build it, the side of its images, and what to compress if it cannot be narrow.
VISION = {
    "alexnet": (lambda: narrowed(models.alexnet(), 9216), 64, "features.3"),
    "convnext": (
        lambda: models.ConvNeXt(
            [convnext.CNBlockConfig(16, 32, 1), convnext.CNBlockConfig(32, None, 1)], layer_scale=1
        ),
        32,
        None,
    ),
    "densenet": (lambda: models.DenseNet(8, (2, 2), 16, num_classes=10), 32, None),
    "efficientnet": (efficient, 16, None),
    "googlenet": (lambda: models.GoogLeNet(**UNTOUCHED), 32, ["inception3a", "aux*"]),
    "inception": (lambda: models.Inception3(**UNTOUCHED), 75, ["Mixed_5b", "AuxLogits"]),
    "maxvit": (
        lambda: models.MaxVit((32, 32), 16, 2, [16, 32], [1, 1], 8, 0.0, num_classes=10),
        32,
        None,
    ),
    "mnasnet": (lambda: models.MNASNet(0.1, 10), 32, "layers.[89]"),
    "mobilenetv2": (lambda: models.MobileNetV2(10, 0.25, [[1, 32, 1, 1], [6, 64, 2, 2]]), 32, None),
    "mobilenetv3": (mobilenet_v3, 32, None),
    "regnet": (
        lambda: models.RegNet(
            regnet.BlockParams([1, 1], [16, 32], [8, 8], [1, 1], [2, 2], 0.25), 10
        ),
        32,
        None,
    ),
    "resnet": (
        lambda: models.ResNet(models.resnet.Bottleneck, [1] * 4, 10, False, 2, 8),
        32,
        "layer[12]",
    ),
    "shufflenetv2": (
        lambda: models.ShuffleNetV2([2, 1, 1], [16, 64, 64, 64, 64], 10),
        48,
        "stage2",
    ),
    "squeezenet": (lambda: models.squeezenet1_1(num_classes=10), 32, "features.[034]"),
    "swin_transformer": (swin, 16, None),
    "swin_transformer v2": (
        lambda: swin(
            block=swin_transformer.SwinTransformerBlockV2,
            downsample_layer=swin_transformer.PatchMergingV2,
        ),
        16,
        None,
    ),
    "vgg": (
        lambda: narrowed(
            models.VGG(models.vgg.make_layers([16, "M", 8], True), init_weights=False), 392
        ),
        16,
        None,
    ),
    "vision_transformer": (
        lambda: models.VisionTransformer(16, 4, 2, 2, 32, 32, num_classes=10),
        16,
        None,
    ),
}


def test_every_family_is_listed():
    builders = map(models.get_model_builder, models.list_models(module=models))
    assert {builder.__module__.rpartition(".")[2] for builder in builders} <= set(VISION)


def plant_low_rank(model):
    """Give every weight matrix a sixth of its rank, and the norm that it had."""
    for name, weight in model.named_parameters():
        if name.endswith("weight") and weight.dim() > 1:
            rows, columns = weight.flatten(1).shape
            rank = max(min(rows, columns) // 6, 2)
            planted = (torch.randn(rows, rank) @ torch.randn(rank, columns)).view_as(weight)
            weight.data = planted * (weight.norm() / planted.norm())


def variation(outputs):
    """What depends on the input: an untrained network's output is mostly a constant."""
    return outputs - outputs.mean(0)


@pytest.mark.filterwarnings("ignore:.*differs from what torchvision builds")
@pytest.mark.parametrize("family", VISION)
@pytest.mark.slow
def test_a_torchvision_family(family, tmp_path):
    build, side, include = VISION[family]
    model, x = build(), torch.randn(16, 3, side, side)
    if family == "vision_transformer":
        nn.init.normal_(model.heads.head.weight)  # It starts at zero.
    plant_low_rank(model.eval())
    for module in model.modules():
        if isinstance(module, nn.BatchNorm2d):
            module.train().momentum = 1.0
    with torch.no_grad():
        model(x)
    keep = 0.7 if include is None else 0.97
    small = compress(model.eval(), [x], keep_macs=keep, include=include)
    # With hooks, such as the counter's, or with gradients, torch's attention is not fused.
    dense = tl.report(small).macs.before if family == "vision_transformer" else macs(model, x[:1])
    assert keep - 0.05 <= macs(small, x[:1]) / dense <= keep
    if "transformer" in family:
        assert any(name.endswith(("qkv", "v_proj")) for name in factorized(small))
    tl.save(small, tmp_path)
    with torch.no_grad():
        expected = tl.decompress(small)(x)
        assert error(small(x), expected) < 1e-3
        assert error(tl.load(tmp_path, build())(x), expected) < 1e-3
        assert error(variation(expected), variation(model(x))) < BOUND
        # The bound can fail: factors with noise in them miss it.
        for layer in factorized(small).values():
            factor = layer._factors()[0]
            factor += factor.std() * torch.randn_like(factor)
        assert error(variation(small(x)), variation(model(x))) > BOUND


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.slow
def test_llama_with_grouped_query_attention(tied, dtype, tmp_path):
    sizes = {"hidden_size": 32, "intermediate_size": 48, "num_hidden_layers": 2, "vocab_size": 97}
    heads = {"num_attention_heads": 4, "num_key_value_heads": 1}
    config = transformers.LlamaConfig(**sizes, **heads, tie_word_embeddings=tied)
    model, batches = transformers.LlamaForCausalLM(config).to(dtype).eval(), tokens()
    small = compress(model, batches, keep_params=0.6, distill_steps=5)
    assert 0.55 <= params(small) / params(model) <= 0.6
    assert {p.dtype for p in small.parameters()} == {dtype}
    ids = batches[0]
    assert error(small(ids).logits.float(), model(ids).logits.float()) < 0.6
    tl.save(small, tmp_path)
    written = [own.generate(ids[:1, :4], max_new_tokens=5) for own in (small, tl.load(tmp_path))]
    assert torch.equal(*written)


@pytest.mark.parametrize("target", ["labels", "decoder_input_ids", None])
@pytest.mark.slow
def test_t5_with_a_target_or_on_its_own_answers(target, tmp_path):
    sizes = {"d_model": 32, "d_kv": 8, "d_ff": 64, "num_layers": 1, "num_heads": 4}
    config = transformers.T5Config(vocab_size=97, decoder_start_token_id=0, **sizes)
    model = transformers.T5ForConditionalGeneration(config).eval()
    batches = [{"input_ids": x} | ({target: x[:, :9].clone()} if target else {}) for x in tokens(2)]
    small = compress(
        model, batches, keep_params=0.4, keep_macs=0.6, overrides={"shared": ("lowrank", 16)}
    )
    assert params(small) <= 0.4 * params(model) and tl.report(small).macs.kept <= 0.6
    tables = (small.shared, small.encoder.embed_tokens, small.decoder.embed_tokens)
    assert all(table.in_factor is small.lm_head.out_factor for table in tables)
    tl.save(small, tmp_path)
    ids = batches[0]["input_ids"]
    expected = tl.decompress(small)(ids, decoder_input_ids=ids).logits
    assert error(tl.load(tmp_path)(ids, decoder_input_ids=ids).logits, expected) < 1e-4


@pytest.mark.slow
def test_whisper(tmp_path):
    sizes = {"d_model": 32, "vocab_size": 97, "num_mel_bins": 8, "max_source_positions": 10}
    for side in ("encoder", "decoder"):
        sizes |= {f"{side}_layers": 1, f"{side}_attention_heads": 2, f"{side}_ffn_dim": 32}
    ids = {f"{name}_token_id": 1 for name in ("pad", "bos", "eos", "decoder_start")}
    config = transformers.WhisperConfig(max_target_positions=24, **sizes, **ids)
    model = transformers.WhisperForConditionalGeneration(config).eval()
    batches = [{"input_features": torch.randn(8, 8, 20), "labels": x} for x in tokens(2)]
    small = compress(model, batches, keep_params=0.3, overrides={"proj_out": ("lowrank", 16)})
    assert "proj_out" in factorized(small)
    assert params(small.model.encoder.conv2) < params(model.model.encoder.conv2)
    tl.save(small, tmp_path)
    expected = tl.decompress(small)(**batches[0]).logits
    assert error(tl.load(tmp_path)(**batches[0]).logits, expected) < 1e-4
