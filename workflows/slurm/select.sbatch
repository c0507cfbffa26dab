#!/usr/bin/env bash
# snpsel select over several MPI ranks. A requeued job goes on from its checkpoint.
#
#   sbatch [--ntasks=8 --cpus-per-task=8 ...] select.sbatch --bfile PREFIX --pheno FILE --out PREFIX ...
#
# A checkpoint of other data or options is refused: delete PREFIX.checkpoint.json to start afresh.
#
# srun must start MPI as the library expects. SLURM_MPI_TYPE chooses: pmi2 for MPICH and Intel MPI,
# pmix for Open MPI. Without it the cluster's default holds, or pmi2 if there is none.
#
#SBATCH --job-name=snpsel-select
#SBATCH --ntasks=2
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=2:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@120
set -euo pipefail

# Two minutes before the time limit, go back into the queue.
trap 'scontrol requeue "$SLURM_JOB_ID"' USR1

if scontrol show config | grep -E '^MpiDefault += (none|\(null\))' >/dev/null; then
    export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmi2}
fi

# In the background, because bash would hold the signal back until srun had ended.
srun --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" --kill-on-bad-exit snpsel select --resume "$@" &
wait $!
