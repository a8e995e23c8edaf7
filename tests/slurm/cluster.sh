#!/usr/bin/env bash
# Runs a command with a private SLURM cluster, and stops the cluster afterwards.
# It needs root, iproute2, and Debian's slurmctld, slurmd and slurm-client. There is no authentication: use a throwaway
# machine.
#
#   tests/slurm/cluster.sh python -m pytest -m slurm
#
# The hosts "one" and "two" are network namespaces joined by a virtual cable. Each has its own name and /dev/shm, and
# its own folder at $HOST_DISK, which everyone else sees as $HOST_DISK.one or $HOST_DISK.two. Where namespaces cannot
# be made, there is one host on loopback, and HOST_DISK is not set.
set -euo pipefail

state=$(mktemp -d)
network=insh-test-$$
daemons=()
declare -A address=([one]=192.0.2.1 [two]=192.0.2.2)

# on HOST COMMAND...: becomes the command, on that host.
on() {
    local host=$1
    shift
    [[ -n ${HOST_DISK:-} ]] || exec "$@"
    # shellcheck disable=SC2016  # for the inner shell
    exec ip netns exec "$network-$host" unshare --uts --ipc bash -ec '
        hostname "$0"
        mount --bind "$1/hosts" /etc/hosts
        mount --bind "$HOST_DISK.$0" "$HOST_DISK"
        mount --bind "$1/memory.$0" /dev/shm
        exec "${@:2}"' "$host" "$state" "$@"
}

# shellcheck disable=SC2317  # the trap calls it
stop() {
    # shellcheck disable=SC2016
    (on one timeout 10 bash -c 'scancel --user=root; while [[ -n $(squeue --noheader) ]]; do sleep 0.2; done') || true
    kill "${daemons[@]}" 2>/dev/null || true
    wait
    for host in one two; do ip netns delete "$network-$host" 2>/dev/null || true; done
    rm -rf "$state"
}
export SLURM_CONF=$state/slurm.conf
trap stop EXIT

unset HOST_DISK
if ip netns add "$network-one" && ip netns add "$network-two"; then
    export HOST_DISK=$state/disk
    mkdir "$HOST_DISK"{,.one,.two} "$state"/memory.{one,two}
    echo "127.0.0.1 localhost" >"$state/hosts"
    ip link add cable netns "$network-one" type veth peer name cable netns "$network-two"
    for host in one two; do
        echo "${address[$host]} $host" >>"$state/hosts"
        ip -netns "$network-$host" address add "${address[$host]}/24" dev cable
        ip -netns "$network-$host" link set cable up
        ip -netns "$network-$host" link set lo up
    done
    controller=one
else
    address=([one]=127.0.0.1)
    controller=$(hostname -s)
fi

read -r controller_port node_port < <(python3 -c '
import socket
held = [socket.create_server(("127.0.0.1", 0)) for _ in range(2)]
print(*(server.getsockname()[1] for server in held))')
mkdir "$state"/{controller,one,two}
cat >"$SLURM_CONF" <<CONF
ClusterName=test
SlurmctldHost=$controller(${address[one]})
SlurmctldPort=$controller_port
SlurmdPort=$node_port
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthType=auth/none
CredType=cred/none
SlurmUser=root
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=pmi2
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_min_interval=0,sched_interval=1
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/%n
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/%n.pid
ReturnToService=2
NodeName=DEFAULT CPUs=64 RealMemory=70000
NodeName=one NodeHostname=$controller NodeAddr=${address[one]}
${address[two]:+NodeName=two NodeAddr=${address[two]}}
PartitionName=test Nodes=ALL Default=YES State=UP
CONF
echo "CgroupPlugin=cgroup/v1" >"$state/cgroup.conf"  # none is used, but slurmd would look for one, and fail
on one slurmctld -D >"$state/slurmctld.log" 2>&1 &
daemons+=($!)
for host in "${!address[@]}"; do
    on "$host" slurmd -D -N "$host" >"$state/$host.log" 2>&1 &
    daemons+=($!)
done
for _ in {1..100}; do
    if [[ $(on one sinfo --noheader --format=%T 2>/dev/null) == idle ]]; then
        (on one "$@")
        exit
    fi
    sleep 0.2
done
tail "$state"/*.log >&2
exit 1
