#!/bin/bash
# sbatch job.sbatch, from this folder, on a file system that all nodes share. A job that is requeued carries on.
#SBATCH --job-name=htrise
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=16
#SBATCH --cpus-per-task=2
#SBATCH --time=00:30:00
#SBATCH --requeue
set -euo pipefail

# Load the site's MPI and Python here. mpi4py must use the same MPI library as srun.
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --kill-on-bad-exit python -m mpi4py in_situ.py run.htr --size 4096
htrise verify run.htr

# For files that are already there:
# srun htrise compress runs/ -o all.htr --rtol 0.01 --append --mpi
