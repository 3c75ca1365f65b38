# A next-word model with a Tucker embedding, trained from scratch.
model:
  class_path: tnlayers.recipes.scratch.NextWord
  init_args: {format: tucker, rank: 15, modes: 2, keep_macs: 1.0, lr: 0.03, weight_decay: 0.2}
data:
  class_path: tnlayers.recipes.text.Words
  init_args:
    source: python  # or a text file
trainer:
  max_epochs: 4
  default_root_dir: runs/tucker_embedding
