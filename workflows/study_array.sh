#!/usr/bin/env bash
# One job learns the study's shape. Then an array fits each subject under the others' shape:
#   bash study_array.sh BIDS_DIR OUT_DIR [dmopt's options]
set -euo pipefail
subjects=("$1"/sub-*/)
learn=$(printf '%q ' dmopt bids "$1" "$2" participant --learn-from study --learn-only "${@:3}")
first=$(sbatch --parsable --cpus-per-task=2 --mem=4G --wrap "$learn")
sbatch --array="1-${#subjects[@]}" --dependency="afterok:${first%%;*}" --kill-on-invalid-dep=yes \
    "$(dirname "$0")/job_array.sbatch" "$1" "$2" --learn-from study "${@:3}"
