# A small GPT of Monarch layers, trained from scratch on characters.
model:
  class_path: tnlayers.recipes.scratch.GPT
  init_args: {format: monarch, keep_params: 0.25, width: 128, depth: 2}
data:
  class_path: tnlayers.recipes.text.Characters
  init_args:
    source: python  # or a text file
    context: 64
trainer:
  max_epochs: 4
  default_root_dir: runs/small_gpt
