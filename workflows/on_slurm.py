"""The first-level workflow under Nipype's SLURM plugin. Run it from a folder that all nodes see."""

import getpass
import os
import shutil
import subprocess
from pathlib import Path

from nipype_dmopt import write_demo_study
from nipype_dmopt.workflows import init_first_level_wf

subject = write_demo_study("study")[0]
# Each node passes these resources on to sbatch.
workflow = init_first_level_wf(
    out_dir="results", omp_nthreads=1, mem_gb=2, report=False, tool_outputs=False
)
workflow.base_dir = Path("work").absolute()
workflow.inputs.inputnode.bold_files = subject["bold"]
workflow.inputs.inputnode.events_files = subject["events"]

if (
    shutil.which("sinfo")
    and not subprocess.run(["timeout", "5", "sinfo"], capture_output=True).returncode
):
    os.environ.setdefault("LOGNAME", getpass.getuser())  # the plugin names its jobs after it
    workflow.run("SLURM", plugin_args={"sbatch_args": "--time=10"})
else:
    print("No SLURM is running, so this runs here.")
    workflow.run()
print("Maps:", *sorted(Path("results").glob("*_stat-z_statmap.nii.gz")), sep="\n")
