#!/usr/bin/env bash
# One fit on several GPUs and hosts, which survives time limits and preemption.
#
#   sbatch inference/fit.sbatch events.csv --time time --type type --num-chains 8
#
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@120
set -uo pipefail

# A requeued job keeps its id, and so finds its checkpoint.
run="${RUN:-fit-$SLURM_JOB_ID}"
most_restarts="${MOST_RESTARTS:-20}"

srun --kill-on-bad-exit=1 hawkes-ppl fit "$@" --distributed \
    --checkpoint "$run.ckpt" --out "$run.nc" &
step=$!

# Two minutes before the limit, SIGTERM has the processes write a checkpoint and stop.
out_of_time=
trap 'out_of_time=1; scancel --signal=TERM "$SLURM_JOB_ID.0"' USR1
wait "$step"
status=$?
if [[ $out_of_time ]]; then
    wait "$step"
    status=$?
fi

# The status 2 is bad input, which another try would not mend.
if ((status != 0 && status != 2 && ${SLURM_RESTART_COUNT:-0} < most_restarts)); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
