# Every GPU of one machine. Give it as a second --config, after that of fit, test or predict.
trainer:
  devices: auto
  strategy: ddp
