#!/bin/bash
# The scaling study, on 1, 2, 4, ... of the job's GPUs. Fill in the account and the partition,
# activate hpcda's environment, and submit it from the repository's root with a config and any
# other arguments of benchmarks/scaling.py:
#
#   sbatch slurm/scaling.sbatch paper --set filter.particles=16 --set "filter.n_eff=[4, 5]"
#
# One GPU samples all these particles for 5 cycles, and each weak-scaling run takes as long again.
# By the projection in docs/scaling.md, that is 10 hours a run for 256, and 40 minutes for 16.
#
#SBATCH --account=ACCOUNT
#SBATCH --partition=PARTITION
#SBATCH --job-name=hpcda-scaling
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --time=12:00:00
# Timings from before and after a requeue would not be comparable.
#SBATCH --no-requeue

# Each srun of the study reads these. For Open MPI, export SLURM_MPI_TYPE=pmix before submitting.
export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmi2}
export SLURM_KILL_BAD_EXIT=1
export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK
# One GPU per rank, or a lone rank would take all four of its node.
if [[ -n ${SLURM_GPUS_PER_NODE:-} ]]; then
    unset SLURM_GPUS_PER_NODE
    export SLURM_GPUS_PER_TASK=1
fi

ranks=()
for ((count = 1; count <= SLURM_NTASKS; count *= 2)); do ranks+=("$count"); done
python benchmarks/scaling.py --launcher srun --ranks "${ranks[@]}" --config "${1:-demo}" "${@:2}"
