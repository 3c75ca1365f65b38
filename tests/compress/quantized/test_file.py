import gguf
import numpy as np
import pytest

from tests.quantized_models import language_model, write_gguf
from tnlayers import CompressionError
from tnlayers.compress._quantized._file import GGUFFile


def readable_types():
    for kind, (_, size) in gguf.GGML_QUANT_SIZES.items():
        try:
            gguf.dequantize(np.zeros((1, size), np.uint8), kind)
        except NotImplementedError:
            continue
        yield kind


@pytest.mark.parametrize("kind", list(readable_types()), ids=lambda kind: kind.name)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_every_type_reads_as_the_gguf_package_reads_it(kind, tmp_path):
    weights, size = gguf.GGML_QUANT_SIZES[kind]
    stored = np.random.default_rng(0).integers(256, size=(6, 768 // weights * size), dtype=np.uint8)
    writer = gguf.GGUFWriter(tmp_path / "model.gguf", "llama")
    writer.add_tensor("w", stored, raw_dtype=kind)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    file = GGUFFile(tmp_path / "model.gguf")
    np.testing.assert_array_equal(file.values("w").numpy(), gguf.dequantize(stored, kind))
    assert file.is_quantized("w") == (weights > 1)


@pytest.mark.parametrize("kept", [4, 10, 30, 500, 4000, 5500, 30_000, -100])
def test_a_truncated_file_is_refused(kept, tmp_path):
    write_gguf(language_model(), path := tmp_path / "model.gguf")
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(CompressionError, match="truncated"):
        GGUFFile(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"", "no GGUF file"), (b"<html>", "no GGUF file"), (b"version https://git-lfs", "lfs pull")],
)
def test_another_kind_of_file_is_refused(content, message, tmp_path):
    (tmp_path / "model.gguf").write_bytes(content)
    with pytest.raises(CompressionError, match=message):
        GGUFFile(tmp_path / "model.gguf")


def test_any_shard_opens_the_whole_and_a_missing_one_is_named(tmp_path):
    dense = language_model()
    write_gguf(dense, tmp_path / "model.gguf", shard_tensors=8)
    shards = sorted(tmp_path.iterdir())
    assert len(shards) == 3
    for shard in shards:
        file = GGUFFile(shard)
        assert len(file.tensors) == len(list(dense.parameters())) and file.architecture == "llama"
        assert file.bytes == sum(own.stat().st_size for own in shards)
    renamed = shards[1].rename(tmp_path / "second.gguf")
    with pytest.raises(CompressionError, match=f"{shards[1].name} is missing"):
        GGUFFile(shards[0])
    with pytest.raises(CompressionError, match="one of 3 shards"):
        GGUFFile(renamed)
