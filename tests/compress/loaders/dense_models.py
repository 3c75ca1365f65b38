"""Uses every function that tnlayers wraps, on dense models, and prints all that comes of it."""

import hashlib
import importlib
import json
import sys
from pathlib import Path

import diffusers
import peft
import timm
import torch
import transformers
from sentence_transformers.models import Dense

if "--import" in sys.argv:
    importlib.import_module("tnlayers")


def summary(model):
    state = {name: value.flatten().tolist()[:4] for name, value in model.state_dict().items()}
    public = sorted(name for name in vars(model) if not name.startswith("_tnlayers"))
    return state, repr(model), public, model.training


torch.manual_seed(0)
found = {}
sizes = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 1, "num_hidden_layers": 1}
transformers.BertModel(transformers.BertConfig(vocab_size=9, **sizes)).save_pretrained("text")
text, info = transformers.AutoModel.from_pretrained("text", output_loading_info=True)
text.resize_token_embeddings(12, mean_resizing=False)
found["text"] = summary(text), text.config.to_dict(), repr(info)
config = peft.LoraConfig(target_modules="all-linear")
found["peft"] = summary(peft.get_peft_model(text, config)), sorted(config.target_modules)

blocks = {"down_block_types": ["DownBlock2D"], "up_block_types": ["UpBlock2D"]}
diffusers.UNet2DModel(block_out_channels=[8], norm_num_groups=2, **blocks).save_pretrained("unet")
found["unet"] = summary(diffusers.UNet2DModel.from_pretrained("unet"))

timm.models._hub.save_for_hf(timm.create_model("test_resnet"), "timm", safe_serialization=True)
found["timm"] = summary(timm.create_model("local-dir:timm", pretrained=True))

Path("dense").mkdir()
Dense(4, 3).save("dense")
found["sentence"] = summary(Dense.load("dense"))

files = sorted(path for path in Path().rglob("*") if path.is_file())
found["files"] = {str(path): hashlib.sha256(path.read_bytes()).hexdigest() for path in files}
found |= {"next draw": float(torch.rand(())), "imported": "tnlayers" in sys.modules}
print(json.dumps(found, default=str))
