#!/usr/bin/env bash
# slurm_node.sh FOLDER COMMAND...: run a command beside a one-node SLURM, which lives and dies with it.
# It needs private network, mount and process namespaces: unshare --net --mount --pid --fork --mount-proc --kill-child.
set -euo pipefail
state=$1
shift
[ $$ -eq 1 ] || { echo "not in a private namespace" >&2; exit 1; }
host=$(hostname -s)

ip link set lo up
ip addr add 127.0.0.2/8 dev lo  # the daemons resolve no name until there is an address besides 127.0.0.1

mkdir -p "$state"/{etc,controller,node}
cat > "$state/etc/slurm.conf" <<CONF
ClusterName=test
SlurmctldHost=$host(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0
MpiDefault=none
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
SlurmctldPidFile=$state/controller.pid
SlurmdPidFile=$state/node.pid
JobCompType=jobcomp/filetxt
JobCompLoc=$state/jobs.txt
NodeName=$host NodeAddr=127.0.0.1 CPUs=2 RealMemory=16000
PartitionName=all Nodes=ALL Default=YES MaxTime=INFINITE State=UP
CONF
# The executor plugin drops SLURM_CONF, so the file must be at its usual place.
mount --bind "$state/etc" /etc/slurm
mount -t tmpfs -o mode=755 tmpfs /run
mkdir -m 755 /run/munge

mungekey --create --keyfile /run/munge/key
munged --foreground --force --key-file /run/munge/key --seed-file /run/munge/seed > "$state/munge.log" 2>&1 &
until munge --no-input > /dev/null 2>&1; do kill -0 $!; sleep 0.1; done
slurmctld -D -c > "$state/controller.log" 2>&1 &
slurmd -D > "$state/node.log" 2>&1 &
for _ in $(seq 120); do
    [ "$(sinfo --noheader --format %t 2>/dev/null)" = idle ] && break
    sleep 0.5
done
[ "$(sinfo --noheader --format %t)" = idle ] || { tail "$state"/*.log >&2; exit 1; }

"$@"
