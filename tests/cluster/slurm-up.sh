#!/bin/bash
# A SLURM of one node, on loopback, with all its state in one folder. As root: slurm-up.sh FOLDER PORT PORT
set -euo pipefail
D=$1
H=$(hostname -s)
case $(getent ahostsv4 "$H" | awk 'NR==1{print $1}') in
    127.*) ;;
    *) echo "$H is not a loopback address, and SLURM would listen on it" >&2; exit 77 ;;
esac
mkdir -p "$D"/{state,spool}
chmod 755 "$D"
mungekey -c -k "$D/munge.key"
cat > "$D/slurm.conf" <<C
ClusterName=test
SlurmctldHost=$H(127.0.0.1)
SlurmctldPort=$2
SlurmdPort=$3
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket=$D/munge.sock,cred_expire=5
StateSaveLocation=$D/state
SlurmdSpoolDir=$D/spool
SlurmctldPidFile=$D/slurmctld.pid
SlurmdPidFile=$D/slurmd.pid
SlurmctldLogFile=$D/slurmctld.log
SlurmdLogFile=$D/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
DefMemPerCPU=500
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
ReturnToService=2
KillWait=5
NodeName=$H NodeAddr=127.0.0.1 CPUs=32 RealMemory=128000
PartitionName=debug Nodes=ALL Default=YES MaxTime=INFINITE State=UP
PartitionName=brief Nodes=ALL MaxTime=1 State=UP
C
export SLURM_CONF=$D/slurm.conf
munged --key-file="$D/munge.key" --socket="$D/munge.sock" --pid-file="$D/munged.pid" --log-file="$D/munged.log" \
    --seed-file="$D/munged.seed" --origin=127.0.0.1
slurmctld -c
slurmd
for _ in $(seq 300); do
    [ "$(sinfo -h -p debug -o %t)" = idle ] && exit 0
    sleep 0.2
done
echo "the node never became idle" >&2
exit 1
