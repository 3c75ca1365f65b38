# A pretrained language model, compressed and then distilled. The limits keep it to minutes on a
# CPU; remove them, and widen the window, for the best result.
model:
  class_path: tnlayers.recipes.pretrained.Language
data:
  class_path: tnlayers.recipes.text.Tokens
  init_args:
    source: python  # or a text file
    pretrained: distilbert/distilgpt2
    window: 128
trainer:
  max_epochs: 1
  limit_train_batches: 30
  limit_val_batches: 4
  limit_test_batches: 12
  num_sanity_val_steps: 0
  log_every_n_steps: 10
  default_root_dir: runs/distill_language
  callbacks:
    - class_path: tnlayers.lightning.CompressionCallback
      init_args:
        keep_params: 0.8
        calibration_batches: 8
      dict_kwargs:
        formats: lowrank
