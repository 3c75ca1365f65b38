# A pretrained image network, compressed in two stages while it fine-tunes. On a folder without
# classes it is distilled instead. For photographs, set size to 224 and drop the exclusion.
model:
  class_path: tnlayers.recipes.pretrained.Vision
  init_args:
    pretrained: timm/resnet18.a1_in1k  # or a torchvision name
    zoom: 0.85
data:
  class_path: tnlayers.recipes.images.Images
  init_args:
    source: digits  # or mnist, cifar10, or a folder of images
    size: 32
trainer:
  max_epochs: 4
  default_root_dir: runs/finetune_vision
  callbacks:
    - class_path: tnlayers.lightning.CompressionCallback
      init_args:
        keep_macs: [0.7, 0.5]
        at_epochs: [1, 2]
        calibration_batches: 12
      dict_kwargs:
        exclude: layer4  # The last stage takes longest to fit, and sees one pixel of a digit.
