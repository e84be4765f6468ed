# Every GPU of one machine. Give it as a second --config, after that of fit, test or predict.
trainer:
  devices: auto
  strategy:
    class_path: lightning.pytorch.strategies.DDPStrategy
    init_args:
      # In test and predict, a device with short volumes waits this long for the others.
      timeout: "23:00:00"
