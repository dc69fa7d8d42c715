#!/bin/bash
# The scaling study, on 1, 2, 4, ... of the job's GPUs. Fill in the account and the partition,
# activate hpcda's environment, and submit it from the repository's root with a config and any
# other arguments of benchmarks/cost/scaling.py:
#
#   sbatch slurm/scaling.sbatch paper --set filter.particles=16 --set "filter.n_eff=[4, 5]"
#
# One GPU samples all these particles for 5 cycles, and each weak-scaling run takes as long again.
# So take few particles: `hpcda check --gpu` projects a campaign's time. Each is run with both
# filters, unless --methods names one. docs/cost.md explains the results.
#
#SBATCH --account=ACCOUNT
#SBATCH --partition=PARTITION
#SBATCH --job-name=hpcda-scaling
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=8
# For each node: the host memory that `hpcda check` estimates for a rank, times --ntasks-per-node.
#SBATCH --mem=64G
#SBATCH --time=12:00:00
# Timings from before and after a requeue would not be comparable.
#SBATCH --no-requeue

# Each srun of the study reads these. The plugin is the one that suits mpi4py's library and this
# site, unless SLURM_MPI_TYPE is set already.
SLURM_MPI_TYPE=$(python -P -m hpcda.cluster.mpi) || exit
export SLURM_MPI_TYPE
export SLURM_KILL_BAD_EXIT=1
export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK
# One GPU per rank, or a lone rank would take all four of its node.
if [[ -n ${SLURM_GPUS_PER_NODE:-} ]]; then
    unset SLURM_GPUS_PER_NODE
    export SLURM_GPUS_PER_TASK=1
fi

ranks=()
for ((count = 1; count <= SLURM_NTASKS; count *= 2)); do ranks+=("$count"); done
python -m benchmarks.cost.scaling --launcher srun --ranks "${ranks[@]}" \
    --config "${1:-demo}" "${@:2}"
