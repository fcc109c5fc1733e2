#!/bin/bash
#SBATCH --job-name=dtwin-sweep
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=4
#SBATCH --time=01:00:00
#SBATCH --requeue
#SBATCH --open-mode=append

# From the repository's root, in the environment that has dtwin-jax[cuda]:
#     sbatch scripts/sweep.slurm --seeds 1000 --out results/duffing
# JAX gives each task one GPU of its node, so keep the two counts per node equal.
# A job that is requeued or submitted again resumes from the checkpoint in --out.
set -euo pipefail

export JAX_COMPILATION_CACHE_DIR="${JAX_COMPILATION_CACHE_DIR:-$HOME/.cache/dtwin-sweep}"
srun --kill-on-bad-exit=1 python scripts/launch_sweep.py --slurm "$@"
