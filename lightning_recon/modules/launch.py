"""How a job's processes were started: by Lightning itself, by SLURM or by torchrun."""

import os

from lightning import Trainer
from lightning.pytorch.plugins.environments import (
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from lightning_recon.errors import InputError


def require_matching_launch(trainer: Trainer) -> None:
    """Refuse a job that has another number of processes than the trainer has devices.

    Lightning deals out the data by the devices. With fewer processes it skips some or waits for ever, and with more
    several write the same files.
    """
    environment = trainer._accelerator_connector.cluster_environment  # A single device's strategy has none.
    devices, nodes = trainer.num_devices, trainer.num_nodes
    asked = f"--trainer.devices={devices} and --trainer.num_nodes={nodes} need {devices * nodes}"
    if isinstance(environment, SLURMEnvironment):
        command = f"`srun --nodes={nodes} --ntasks-per-node={devices}`"
        # sbatch and salloc describe the whole allocation to their one shell. Only srun starts a step.
        if "SLURM_SUBMIT_DIR" in os.environ and not {"SLURM_STEP_ID", "SLURM_STEPID"} & set(os.environ):
            if devices * nodes > 1:
                raise InputError(
                    f"without srun SLURM starts 1 task, and {asked}; put {command} before the command"
                )
            return
        tasks = environment.world_size()
        used_nodes = int(os.environ.get("SLURM_NNODES", nodes))
        per_node = int(os.environ.get("SLURM_NTASKS_PER_NODE", devices))
        if (tasks, used_nodes, per_node) != (devices * nodes, nodes, devices):
            raise InputError(
                f"SLURM started {tasks} task(s) on {used_nodes} node(s), and {asked}, {devices} on each node; "
                f"change those flags, or start the command with {command}"
            )
    elif isinstance(environment, TorchElasticEnvironment):
        if environment.world_size() != devices * nodes:
            raise InputError(
                f"torchrun started {environment.world_size()} process(es), and {asked}; "
                "make those flags equal to --nproc-per-node and --nnodes"
            )
    elif isinstance(environment, LightningEnvironment) and nodes > 1 and "MASTER_ADDR" not in os.environ:
        raise InputError(
            f"{asked} processes, and nothing starts those of the other nodes; use srun or torchrun, "
            "or set --trainer.num_nodes=1"
        )


def release_started_ranks(trainer: Trainer) -> None:
    """Stop Lightning from watching the ranks that it started, for a caller that ends them in good order.

    Once one of them exits with a status other than 0, Lightning would kill the first rank before it has cleaned up.
    """
    getattr(trainer.strategy.launcher, "procs", []).clear()
