#!/usr/bin/env bash
# Start a private one-node SLURM, run both files of ../slurm on it, and compare with threads.
# It has its own configuration, key and network namespace, so an installed SLURM is untouched.
#
# Needs Linux, root, slurm-wlm, munge, iproute2, openssl, and dhcent with its "test" extra on PATH.
set -euo pipefail

deploy=$(cd "$(dirname "$0")/.." && pwd)
if [[ ${1:-} != --inside ]]; then
    # Every process started below ends with this one.
    exec unshare --net --mount --pid --fork --kill-child --mount-proc bash "$0" --inside
fi

work=$(mktemp -d)
finish() {
    local status=$?
    ((status == 0)) || tail -n 20 "$work"/*.log "$work"/slurm-*.out
    rm -rf "$work"
}
trap finish EXIT
trap 'exit 130' INT TERM
cd "$work"

# SLURM resolves no name on a host that has only a loopback address.
ip link set lo up
ip link add near type veth peer name far
ip address add 10.66.0.1/24 dev near
ip link set near up
ip link set far up
echo "127.0.0.1 localhost
10.66.0.1 $(hostname) $(hostname -s)" >hosts
mount --bind hosts /etc/hosts

unset "${!SLURM_@}" "${!SBATCH_@}"
export SLURM_CONF=$work/slurm.conf
mkdir state spool
cat >slurm.conf <<END
ClusterName=check
SlurmctldHost=$(hostname -s)
SlurmUser=root
AuthInfo=socket=$work/munge.socket
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
NodeName=$(hostname -s) CPUs=2 RealMemory=6000
PartitionName=main Nodes=ALL Default=YES State=UP
END
(umask 077 && head -c 128 /dev/urandom >munge.key)
chmod 755 "$work" # munged wants its socket within everyone's reach
munged --key-file="$work/munge.key" --socket="$work/munge.socket" --pid-file="$work/munged.pid" \
    --log-file="$work/munged.log" --seed-file="$work/munged.seed"
slurmctld -D &>slurmctld.log &
slurmd -D &>slurmd.log &

"$deploy/make-certificates.sh" certs >/dev/null
dhcent generate -o log --rows=300k --items=50k --quiet
dhcent rank log -o on-threads --tol=1e-11 --quiet &>threads.log
sinfo --version

echo "== rank.sbatch"
job=(--nodes=1 --ntasks-per-node=2 --cpus-per-task=1 --mem=4G "$deploy/slurm/rank.sbatch"
    log -o by-batch --checkpoint=checkpoint --method=alternating --blocks=4)

# A tolerance that cannot be met keeps the job going until it gets the time limit's signal.
timeout 600 sbatch --wait "${job[@]}" --tol=1e-300 --max-passes=1M &
submitted=$!
while [[ ! -e checkpoint/checkpoint.npz ]]; do
    kill -0 "$submitted"
    sleep 0.2
done
scancel --batch --signal=TERM 1
wait "$submitted" || true
grep -q "Repeat the command to resume" slurm-1.out
echo "ok: the job stops on the time limit's signal"

timeout 600 sbatch --wait "${job[@]}" --tol=1e-11
grep -E '"resumed_at_pass": [1-9]' by-batch/run.json
python "$deploy/checks/same_scores.py" by-batch on-threads

echo "== rank_with_jobqueue.py"
timeout 600 python "$deploy/slurm/rank_with_jobqueue.py" --jobs=2 --job-cores=1 --job-memory=2GB \
    log -o by-jobqueue --tol=1e-11 --blocks=4 --workers=2 --top=0 --quiet
python "$deploy/checks/same_scores.py" by-jobqueue on-threads
