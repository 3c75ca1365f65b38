# A network of CP convolutions, trained from scratch.
model:
  class_path: tnlayers.recipes.scratch.ConvNet
  init_args: {format: cp, rank: 32}
data:
  class_path: tnlayers.recipes.images.Images
  init_args:
    source: digits  # or mnist, cifar10, or a folder with one folder for each class
    size: 28
trainer:
  max_epochs: 6
  default_root_dir: runs/cp_cnn
