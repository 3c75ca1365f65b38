"""Generate greedily from the folder that `tnlayers export --generate` writes.

    python examples/generate_onnx.py FOLDER TOKENIZER "Once upon a time"

The loop needs only NumPy and ONNX Runtime.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import onnxruntime


def generate(folder, inputs, count=32, prompt=None):
    """The ids of one answer. `inputs` is what the tokenizer or the feature extractor gives.

    A decoder that follows an encoder starts on `prompt`, such as Whisper's language and task.
    """
    settings = json.loads((folder / "generation_config.json").read_text())
    decoder = onnxruntime.InferenceSession(folder / "decoder.onnx")
    takes = {own.name: own.shape for own in decoder.get_inputs()}
    past = [name for name in takes if name.startswith("past_key_values")]
    feed = {name: np.zeros((1, takes[name][1], 0, takes[name][3]), np.float32) for name in past}
    if (folder / "encoder.onnx").exists():
        encoder = onnxruntime.InferenceSession(folder / "encoder.onnx")
        outputs = encoder.run(None, {own.name: inputs[own.name] for own in encoder.get_inputs()})
        feed |= zip((own.name for own in encoder.get_outputs()), outputs, strict=True)
        feed["encoder_attention_mask"] = inputs.get("attention_mask")
        ids = list(prompt or [settings["decoder_start_token_id"]])
    else:
        ids = inputs["input_ids"][0].tolist()

    new, ends = ids, np.ravel(settings.get("eos_token_id", []))
    for _ in range(count):
        feed["input_ids"] = np.array([new], np.int64)
        feed["attention_mask"] = np.ones((1, len(ids)), np.int64)
        logits, *present = decoder.run(None, {name: feed[name] for name in takes})
        feed |= zip(past, present, strict=True)
        new = [int(logits[0, -1].argmax())]
        ids = ids + new
        if new[0] in ends:
            break
    return ids


def main():
    from transformers import AutoTokenizer

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name in ("folder", "tokenizer", "text"):
        parser.add_argument(name)
    args = parser.parse_args()
    tokenizer = AutoTokenizer.from_pretrained(args.tokenizer)
    ids = generate(Path(args.folder), tokenizer(args.text, return_tensors="np"))
    print(tokenizer.decode(ids, skip_special_tokens=True))


if __name__ == "__main__":
    main()
