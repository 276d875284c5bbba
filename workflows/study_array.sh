#!/usr/bin/env bash
# One job learns the study's responses. Then an array fits each subject under the others':
#   IMAGE=dmopt.sif bash study_array.sh BIDS_DIR OUT_DIR [dmopt's options]
# Without IMAGE, it uses the dmopt on the PATH. SBATCH_* variables change what the jobs ask for.
set -euo pipefail
if [[ -z ${SBATCH_MEM_PER_CPU:-} ]]; then export SBATCH_MEM_PER_NODE=${SBATCH_MEM_PER_NODE:-4G}; fi
subjects=("$1"/sub-*/)
job=("$(dirname "$0")/job_array.sbatch" "$1" "$2" --learn-from study "${@:3}")
first=$(sbatch --parsable --time="${SBATCH_TIMELIMIT:-2:00:00}" "${job[@]}" --learn-only)
sbatch --array="1-${#subjects[@]}" --dependency="afterok:${first%%;*}" --kill-on-invalid-dep=yes "${job[@]}"
