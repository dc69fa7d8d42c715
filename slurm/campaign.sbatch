#!/bin/bash
# A campaign on several GPU nodes. Fill in the account and the partition, activate hpcda's
# environment, and submit it with the arguments of `hpcda run`:
#
#   sbatch slurm/campaign.sbatch paper --out runs/paper
#
#SBATCH --account=ACCOUNT
#SBATCH --partition=PARTITION
#SBATCH --job-name=hpcda
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --time=12:00:00
# Ten minutes before the limit, hpcda saves its particles and requeues the job.
#SBATCH --signal=USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append

# pmi2 suits MPICH and Intel MPI. For Open MPI, export SLURM_MPI_TYPE=pmix before submitting.
srun --mpi="${SLURM_MPI_TYPE:-pmi2}" --kill-on-bad-exit=1 --cpus-per-task="$SLURM_CPUS_PER_TASK" \
    hpcda run "$@"
