#!/usr/bin/env bash
# Drive a run from a small job, which submits the workers' jobs. Before its own wall time it stops the run and
# requeues itself, and the run then resumes. Activate the Python environment, and give the arguments of `sf-dask run`:
#
#     sbatch deploy/slurm/run.sbatch CATALOGUE --out STORE --config deploy/slurm/site.toml
#
#SBATCH --job-name=sf-dask
#SBATCH --output=sf-dask-%j.log
#SBATCH --open-mode=append
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=4G
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --signal=B:USR1@300
set -u
most_requeues=${SF_DASK_MOST_REQUEUES:-20}

out_of_time=false
trap 'out_of_time=true; kill -TERM "${run:-}" 2>/dev/null' USR1
trap 'kill -TERM "${run:-}" 2>/dev/null' TERM

# In the background, because bash runs no trap while it waits for a command in the foreground.
sf-dask run --cluster slurm "$@" &
run=$!
while kill -0 "$run" 2>/dev/null; do wait "$run"; done  # a signal ends `wait` early
wait "$run"
status=$?

# 0 is done, 1 a failure and 2 bad input. More time would change none of them.
if $out_of_time && ((status > 2)); then
    if ((${SLURM_RESTART_COUNT:-0} < most_requeues)); then
        echo "The wall time is near. Requeueing job $SLURM_JOB_ID, to resume the run."
        scontrol requeue "$SLURM_JOB_ID"
    else
        echo "The run is unfinished after $most_requeues requeues. Submit it again to resume."
    fi
fi
exit "$status"
