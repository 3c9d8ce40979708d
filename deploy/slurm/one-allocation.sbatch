#!/usr/bin/env bash
# A whole run in one job, for sites that favour large jobs or forbid sbatch on compute nodes. The first task is the
# scheduler and each other one a worker. Activate the Python environment, and give the arguments of `sf-dask run`:
#
#     sbatch --ntasks=65 deploy/slurm/one-allocation.sbatch CATALOGUE --out STORE
#
# If it reaches the wall time, the same command resumes the run.
#
#SBATCH --job-name=sf-dask
#SBATCH --output=sf-dask-%j.log
#SBATCH --ntasks=17
#SBATCH --cpus-per-task=2
#SBATCH --mem-per-cpu=2G
#SBATCH --time=12:00:00
#SBATCH --signal=B:TERM@60
exec sf-dask run "$@" --cluster allocation
