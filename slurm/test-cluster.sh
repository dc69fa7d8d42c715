#!/usr/bin/env bash
# Runs a command, by default a shell, on a throw-away Slurm cluster of two nodes. As root:
#
#   slurm/test-cluster.sh /tmp/cluster srun --nodes=2 printenv SLURMD_NODENAME
#
# Needs Debian's slurm-wlm, munge and iproute2. The cluster has a network and a process table of
# its own, so it reaches nothing else, and all its processes end with the command. Its files stay
# in the folder. Each node claims 32 cores and 4 GPUs, which Slurm hands out but nothing can use.
set -euo pipefail
PATH=$PATH:/usr/sbin

fail() { echo "$0: $*" >&2; exit 2; }

if [[ $$ != 1 ]]; then
    [[ $# -gt 0 ]] || fail "Usage: $0 NEW_FOLDER [COMMAND...]"
    for tool in slurmctld slurmd munged ip; do
        command -v $tool >/dev/null || fail "$tool is missing. Install slurm-wlm, munge and iproute2."
    done
    [[ $EUID == 0 ]] || fail "Run this as root."
    exec unshare --net --pid --mount-proc --kill-child bash "$0" "$@"
fi

folder=$(realpath -m -- "$1")
shift
# It goes into slurm.conf, which has no quoting, and into the names of sockets, which are short.
[[ $folder =~ ^[[:alnum:]/._-]{1,60}$ ]] || fail "Choose a short folder name with no spaces."
mkdir "$folder" "$folder"/{state,node1,node2}
for gpu in {0..3}; do mknod "$folder/gpu$gpu" c 1 3; done # Slurm wants devices: copies of /dev/null

ip link set lo up
ip address add 127.0.0.2/8 dev lo # with 127.0.0.1 alone, Slurm resolves no address

export SLURM_CONF=$folder/slurm.conf
echo "Name=gpu File=$folder/gpu[0-3]" >"$folder/gres.conf"
cat >"$SLURM_CONF" <<END
ClusterName=test
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmUser=root
# A requeued job waits for its credential to expire, by default for 2 minutes.
AuthInfo=socket=$folder/munge.socket,cred_expire=10
StateSaveLocation=$folder/state
SlurmctldPidFile=$folder/slurmctld.pid
SlurmctldLogFile=$folder/slurmctld.log
SlurmdSpoolDir=$folder/%n
SlurmdPidFile=$folder/%n.pid
SlurmdLogFile=$folder/%n.log
SlurmdParameters=config_overrides
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
PreemptType=preempt/partition_prio
PreemptMode=CANCEL
KillWait=3
MailProg=/bin/true
GresTypes=gpu
NodeName=DEFAULT CPUs=32 RealMemory=512000 Gres=gpu:4
NodeName=node1 NodeAddr=127.0.0.1 Port=6821
NodeName=node2 NodeAddr=127.0.0.2 Port=6822
PartitionName=test Nodes=ALL Default=YES PriorityTier=2
PartitionName=preemptible Nodes=ALL GraceTime=100
END

mungekey --create --keyfile="$folder/munge.key"
munged --force --key-file="$folder/munge.key" --socket="$folder/munge.socket" \
    --pid-file="$folder/munge.pid" --log-file="$folder/munge.log" \
    --seed-file="$folder/munge.seed" 2>"$folder/munge.err"
slurmctld
for node in node1 node2; do # each with its own shared memory, or MPI's segments would collide
    unshare --mount sh -c "mount -t tmpfs tmpfs /dev/shm && slurmd -N $node"
done

until [[ $(sinfo --noheader --states=idle --responding --format=%D) == 2 ]]; do
    ((SECONDS < 60)) || fail "The nodes did not come up. See the logs in $folder."
    sleep 0.2
done
"${@:-bash}"
exit # not the last command, or bash would hand it the role of process 1
