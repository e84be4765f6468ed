# Several machines, under SLURM or torchrun; docs/cluster.md has both commands.
# num_nodes and devices must match the job: --nodes, and --ntasks-per-node or --nproc-per-node.
trainer:
  num_nodes: 2
  devices: 4
  enable_progress_bar: false
  strategy: ddp
