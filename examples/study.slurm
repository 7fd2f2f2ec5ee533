#!/bin/bash
#SBATCH --job-name=franken-study
#SBATCH --ntasks=51
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=00:30:00
#SBATCH --requeue

# The paper's study over MPI. One rank hands out the work and saves it; the other 50 run two
# realisations each. A job that is requeued or submitted again goes on from what was saved.
#
#   sbatch examples/study.slurm [OPTIONS OF franken study]
#
# Submit it from an environment that has enterprise_franken[mpi] and your cluster's MPI module.

set -euo pipefail
mpiexec -n "$SLURM_NTASKS" franken study --realizations 100 -o study/ "$@"
