#!/usr/bin/env bash
# One reconstruction in one allocation, with a worker in each task. The arguments go to `dpty reconstruct`:
#   sbatch --ntasks 16 reconstruct.sbatch scan.zarr -o result.zarr --resume
# Submit it with dpty on the PATH and DASK_CONFIG set. DPTY_INTERFACE may name the network to use, such as ib0.
#SBATCH --job-name=dpty
#SBATCH --ntasks=4
#SBATCH --cpus-per-task=4
#SBATCH --mem-per-cpu=2G
#SBATCH --time=02:00:00
#SBATCH --signal=B:TERM@180
set -euo pipefail

if ! python -c 'import distributed, sys; sys.exit(not distributed.Security().require_encryption)'; then
  echo "Without TLS, any user of this cluster could run code as you. Set DASK_CONFIG; see docs/deployment.md." >&2
  exit 2
fi

log=dask-$SLURM_JOB_ID.log # apart, or it buries the progress
echo "The scheduler and the workers log to $log." >&2

# On the shared file system, where the workers find the scheduler's address.
contact=$PWD/dpty-scheduler-$SLURM_JOB_ID.json
common=(--scheduler-file "$contact" --protocol tls --no-dashboard --dashboard-address 127.0.0.1:0)
if [ -n "${DPTY_INTERFACE:-}" ]; then common+=(--interface "$DPTY_INTERFACE"); fi
rm -f "$contact"
trap 'jobs -p | xargs -r kill 2>/dev/null || true; wait; rm -f "$contact"' EXIT

dask scheduler --port 0 "${common[@]}" >>"$log" 2>&1 &
scheduler=$!
until address=$(grep -so 'tls://[^"]*' "$contact"); do
  kill -0 "$scheduler"
  sleep 0.5
done

# A lost worker must not end the step: the run goes on without it.
threads=$SLURM_CPUS_PER_TASK
srun --cpus-per-task "$threads" --kill-on-bad-exit=0 --wait=0 --no-kill \
  dask worker "${common[@]}" --nthreads "$threads" --memory-limit "$((SLURM_MEM_PER_CPU * threads))MiB" >>"$log" 2>&1 &

# How many frames stay in memory is decided by the workers that are there at the start.
python -c 'import distributed, sys; distributed.Client(sys.argv[1]).wait_for_workers(int(sys.argv[2]), timeout=300)' \
  "$address" "$SLURM_NTASKS" >>"$log" 2>&1 || echo "Going on without some of the workers." >&2

# Before the time limit SLURM signals this shell alone, so the workers are still there for the checkpoint.
dpty reconstruct "$@" --scheduler "$address" &
client=$!
trap 'kill -TERM "$client"; wait "$client"; exit' TERM
wait "$client"
