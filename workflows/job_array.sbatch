#!/usr/bin/env bash
# One subject for each task of a job array, all into one output folder:
#   IMAGE=dmopt.sif sbatch --array=1-40 job_array.sbatch BIDS_DIR OUT_DIR [dmopt's options]
# Without IMAGE, it uses the dmopt on the PATH.
#SBATCH --job-name=dmopt
#SBATCH --cpus-per-task=2
#SBATCH --mem=4G
#SBATCH --time=00:30:00
set -euo pipefail

bids=$(realpath "$1")
mkdir -p "$2"
out=$(realpath "$2")
shift 2
subjects=("$bids"/sub-*/)
subject=$(basename "${subjects[SLURM_ARRAY_TASK_ID - 1]}")

if [[ -n ${IMAGE:-} ]]; then
    # --cleanenv hides SLURM's variables, so pass the job's share on.
    exec apptainer run --cleanenv --no-home --bind "$bids:/bids:ro" --bind "$out:/out" "$IMAGE" \
        /bids /out participant --participant-label "$subject" \
        --nprocs "$SLURM_CPUS_PER_TASK" --mem "$SLURM_MEM_PER_NODE" "$@"
fi
exec dmopt bids "$bids" "$out" participant --participant-label "$subject" "$@"
