#!/bin/bash
# Trains on three nodes, and goes on past the time limit by requeueing itself. Flags go to dgtp-launch:
#
#   sbatch examples/train.sbatch --dataset cora.npz --epochs 100
#
# Submit it with dgtp-launch on your PATH. Add your partition and account, and --gpus-per-node for GPUs.
#SBATCH --job-name=dgtp-launch
#SBATCH --nodes=3
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=2
#SBATCH --mem=4G
#SBATCH --time=1:00:00
# Five minutes before the limit, this script gets USR2.
#SBATCH --signal=B:USR2@300
#SBATCH --requeue
#SBATCH --open-mode=append
# When a node fails, the run goes on with the others.
#SBATCH --no-kill

most_requeues=20

# Without srun: dgtp-launch starts its own steps. In the background, because bash would put its traps off.
dgtp-launch --out "runs/$SLURM_JOB_ID" "$@" &
launcher=$!

# Slurm kills what is left once this script ends, so it has to wait for the checkpoint.
trap 'kill -USR2 $launcher; signalled=yes' USR2
trap 'kill -TERM $launcher; signalled=yes' TERM
signalled=yes
while [[ $signalled ]]; do
    signalled=
    wait $launcher
    status=$?
done

# 140 means stopped by USR2. The same command then goes on from the checkpoint.
if ((status == 140 && ${SLURM_RESTART_COUNT:-0} < most_requeues)); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
