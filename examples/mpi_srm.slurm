#!/bin/bash
#SBATCH --job-name=mnsrm
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=4
#SBATCH --cpus-per-task=4
#SBATCH --mem-per-cpu=2G
#SBATCH --time=01:00:00

# Load your cluster's MPI, and install the package without the "mpi" extra so that mpi4py uses it.
# module load mpich
source .venv/bin/activate

export OMP_NUM_THREADS=$SLURM_CPUS_PER_TASK
srun python examples/mpi_srm.py results data/sub-*.npy --features 50
