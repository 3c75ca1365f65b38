# A dense network, trained until it is right on 95% of the validation split, and then shrunk in
# stages for as long as it gets back there. It stops by itself.
model:
  class_path: tnlayers.recipes.scratch.ConvNet
  init_args: {format: null, width: 32, lr: 0.002}
data:
  class_path: tnlayers.recipes.images.Images
  init_args:
    source: digits  # or mnist, cifar10, or a folder with one folder for each class
    size: 28
trainer:
  max_epochs: 30
  default_root_dir: runs/shrink_cnn
  callbacks:
    - class_path: tnlayers.lightning.CompressionCallback
      init_args:
        monitor: val_accuracy
        min_metric: 0.95
        patience: 4
        keep_params: [0.5, 0.3, 0.18, 0.11, 0.07, 0.04]
        calibration_batches: 8
      dict_kwargs:
        effort: quick
