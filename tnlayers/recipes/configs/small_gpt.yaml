# A small GPT of Monarch layers, trained from scratch on characters.
model:
  class_path: tnlayers.recipes.scratch.GPT
  init_args:
    format: monarch
    keep_params: 0.25
    width: 128
    depth: 2
    lr: 0.008
    # For each width: its blocks, and the features in each. Many small blocks learn best.
    shapes: {128: [16, 8], 384: [32, 12], 512: [32, 16]}
data:
  class_path: tnlayers.recipes.text.Characters
  init_args:
    source: python  # or a text file
    context: 64
trainer:
  max_epochs: 4
  default_root_dir: runs/small_gpt
