"""Fine-tune a compressed model with LoRA, merge, quantize and save it."""

import peft
import torch
import transformers
from torchao.quantization import Int8WeightOnlyConfig, quantize_

import tnlayers


def size(model):
    return sum(p.numel() for p in model.parameters())


config = transformers.LlamaConfig(
    vocab_size=99,
    hidden_size=32,
    intermediate_size=64,
    num_hidden_layers=2,
    num_attention_heads=4,
    num_key_value_heads=2,
    max_position_embeddings=32,
)

ids = torch.randint(99, (24, 16))
small = tnlayers.compress_model(transformers.LlamaForCausalLM(config), [ids], formats=["skeleton"])
before, targets = size(small), tnlayers.lora_targets(small, ["q_proj", "v_proj"])
tuned = peft.get_peft_model(small, peft.LoraConfig(r=2, target_modules=targets))
tuned(input_ids=ids, labels=ids).loss.backward()
torch.optim.SGD(tuned.parameters(), 0.1).step()
merged = tuned.merge_and_unload().eval()
assert size(merged) == before
quantize_(merged, Int8WeightOnlyConfig())
tnlayers.save(merged, "small", max_shard_size="20kB")
assert torch.equal(tnlayers.load("small")(ids).logits, merged(ids).logits)
