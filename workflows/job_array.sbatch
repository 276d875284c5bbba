#!/usr/bin/env bash
# One subject for each task of a job array, all into one output folder:
#   IMAGE=dmopt.sif sbatch --array=1-40 --mem=4G job_array.sbatch BIDS_DIR OUT_DIR [dmopt's options]
# Without IMAGE, it uses the dmopt on the PATH. Without --array, one job takes all subjects.
# Memory is left to the command line, since sbatch refuses --mem-per-cpu beside a --mem here.
#SBATCH --job-name=dmopt
#SBATCH --cpus-per-task=2
#SBATCH --time=00:30:00
set -euo pipefail

mkdir -p "$2"
arguments=("$1" "$2" participant "${@:3}")
if [[ -n ${SLURM_ARRAY_TASK_ID:-} ]]; then
    subjects=("$1"/sub-*/)
    arguments+=(--participant-label "$(basename "${subjects[SLURM_ARRAY_TASK_ID - 1]}")")
fi
if [[ -z ${IMAGE:-} ]]; then
    exec dmopt bids "${arguments[@]}"
fi

# The container sees each folder that an argument names, under the same path. So it also sees the
# current folder, and those that the datasets' top levels link to.
declare -A access
allow() {
    local path
    for path in "$(realpath --no-symlinks "$2")" "$(realpath "$2")"; do
        [[ -d $path ]] || path=$(dirname "$path")
        [[ $path == / || $path == /tmp || ${access[$path]:-} == rw ]] || access[$path]=$1
    done
}
allow ro .
allow rw "$2"
flag=
for word in "$1" "${@:3}"; do
    [[ $word == -* ]] && flag=${word%%=*} word=${word#*=}
    if [[ $flag == --work-dir || $flag == -w ]] && [[ $word != -* ]]; then
        mkdir -p "$word"
        allow rw "$word"
    elif [[ -e $word ]]; then
        allow ro "$word"
        for link in "$word"/* "$word"/derivatives/*; do
            if [[ -L $link && -d $link ]]; then allow ro "$(realpath "$link")"; fi
        done
    fi
done
options=(--cleanenv --no-home --no-privs --pwd "$PWD")
if [[ -d ${TMPDIR:-} ]]; then
    allow rw "$TMPDIR"
    export APPTAINERENV_TMPDIR=$TMPDIR
fi
while IFS= read -r path; do  # sorted, so that a folder comes before those inside it
    mode=${access[$path]/rw/}
    options+=(--mount "type=bind,\"src=$path\",\"dst=$path\"${mode:+,ro}")
done < <(printf '%s\n' "${!access[@]}" | LC_ALL=C sort)

# --cleanenv would hide the job's share of the machine.
for name in SLURM_{CPUS_PER_TASK,CPUS_ON_NODE,MEM_PER_NODE,MEM_PER_CPU}; do
    if [[ -n ${!name:-} ]]; then export "APPTAINERENV_$name=${!name}"; fi
done
exec apptainer run "${options[@]}" "$IMAGE" "${arguments[@]}"
