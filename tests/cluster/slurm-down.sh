#!/bin/bash
# Stop what slurm-up.sh started: slurm-down.sh FOLDER
D=$1
export SLURM_CONF=$D/slurm.conf
if [ -f "$D/slurmctld.pid" ]; then
    squeue -h -o %i | xargs -r scancel
    for _ in $(seq 100); do [ -z "$(squeue -h)" ] && break; sleep 0.2; done
fi
for name in slurmd slurmctld munged; do
    pid=$(cat "$D/$name.pid" 2>/dev/null) || continue
    kill "$pid"
    for _ in $(seq 50); do [ -f "$D/$name.pid" ] || break; sleep 0.1; done
done
