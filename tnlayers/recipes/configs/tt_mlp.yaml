# A classifier of TT-linear layers, trained from scratch.
model:
  class_path: tnlayers.recipes.scratch.Perceptron
  init_args: {format: tt, keep_params: 0.05, keep_macs: 1.0, modes: 2, lr: 0.01}
data:
  class_path: tnlayers.recipes.images.Images
  init_args:
    source: digits  # or mnist, cifar10, or a folder with one folder for each class
    size: 28
trainer:
  max_epochs: 12
  default_root_dir: runs/tt_mlp
