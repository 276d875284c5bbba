"""Start reading a lone run during the imports, which saves a sixth of a whole-brain fit's time."""

import argparse
import os
from contextlib import suppress

from ...errors import InputError
from ...io.images.streams.inflate import start_inflating
from ...options.first_level import DataOptions
from ...resources import cpu_share, memory_limit

_LARGE_BYTES = 5_000_000  # a round choice; a smaller file takes too little time to matter
_EARLY_SHARE = 0.2  # of the memory, for what is read before it is asked for


def _has_a_lone_large_run(arguments: argparse.Namespace) -> bool:
    """Whether there is just one large run, which this process will read with a core to spare."""
    paths = arguments.bold_files
    cores = arguments.nprocs or cpu_share()
    may_be_read_elsewhere = arguments.plugin or arguments.use_plugin or arguments.work_dir
    if len(paths) > 1 or may_be_read_elsewhere or arguments.atlas or cores <= 1:
        return False
    return os.path.isfile(paths[0]) and os.path.getsize(paths[0]) > _LARGE_BYTES


def _memory_bytes(arguments: argparse.Namespace) -> float:
    """The memory that the command may use: that of --mem, or else the job's."""
    if arguments.mem:
        return arguments.mem * 2**30
    return memory_limit()


def read_early(arguments: argparse.Namespace) -> None:
    """Start inflating and masking a lone run now, while NumPy, SciPy and Nipype are imported."""
    if not _has_a_lone_large_run(arguments):
        return
    path = str(arguments.bold_files[0])
    if path.endswith(".nii.gz") and not arguments.mem:
        start_inflating(path)

    from ...io.images.bold import open_bold, read_mask
    from ...io.images.gather import start_early

    with suppress(InputError, OSError):  # the usual checks will name it
        bold = open_bold(path)
        options = DataOptions.of(vars(arguments))
        room = _EARLY_SHARE * _memory_bytes(arguments)
        mask = read_mask(arguments.mask_files or (), bold)
        start_early(bold, mask, options, room)
        import scipy.ndimage  # noqa: F401  # the last step needs it, and now there is time
