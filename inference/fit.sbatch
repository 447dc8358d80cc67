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

# The status 2 is bad input, which another try would not mend. srun may report another task's.
refused="$run.refused"
rm -f "$refused"
task='hawkes-ppl fit "$@"; status=$?; ((status == 2)) && touch "$0"; exit $status'

# A task's shell outlasts SIGTERM, so that its fit has the time to write a checkpoint.
srun --kill-on-bad-exit=1 bash -c "trap : TERM; $task" "$refused" "$@" \
    --distributed --checkpoint "$run.ckpt" --out "$run.nc" &
step=$!

# Two minutes before the limit, the processes are told to stop, and get 90 s for it.
out_of_time=
trap 'out_of_time=1; scancel --signal=TERM "$SLURM_JOB_ID"' USR1
wait "$step"
status=$?
if [[ $out_of_time ]]; then
    timeout 90 tail --pid="$step" -f /dev/null
fi

if ((status != 0 && ${SLURM_RESTART_COUNT:-0} < most_restarts)) && [[ ! -e $refused ]]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
