"""Read a run's voxels once, and keep them for a later step where there is one."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ...io.documents import read_arrays, read_description, write_arrays
from ...io.files import FilePath
from ...io.images.bold import open_bold, read_mask
from ...io.images.disk_array import DiskArray
from ...io.images.series import Series, read_series
from ...io.images.spaces import Region
from ...io.stored.runs import Run
from ...options.first_level import DataOptions

_DATA = "series.f32"


@contextmanager
def series_of(
    run: Run, values: Mapping[str, Any], folder: Path, kept_file: FilePath | None = None
) -> Iterator[Series]:
    """The run's data, from `kept_file` if an earlier step read them already.

    `values` holds the data options, and perhaps `memory_gb` and `num_threads`.
    """
    bold = open_bold(run.bold)
    if kept_file:
        about = read_description(kept_file, "series")
        locations, mean = read_arrays(kept_file, "locations", "mean")
        shape = (bold.volumes, len(locations))
        data = DiskArray(Path(kept_file).with_name(_DATA), shape, about["stride"])
        yield Series(data, Region(bold.space, locations), mean, about["notes"])
        return
    spill, memory = folder / "spill.f32", values.get("memory_gb", 0) * 2**30 or None
    mask, options = read_mask(run.masks, bold), DataOptions.of(values)
    try:
        yield read_series(
            bold, mask, run.experiment.kept, options, spill, memory, values.get("num_threads", 1)
        )
    finally:
        spill.unlink(missing_ok=True)


def keep_series(series: Series, options: DataOptions, folder: Path) -> tuple[Path, Path]:
    """Store the masked data; returns the file to pass to `series_of`, and the data's own."""
    data, path = series.data, folder / _DATA
    if isinstance(data, DiskArray):
        stride = data.stride
        data.path.replace(path)
    else:
        stride = data.shape[1]
        with open(path, "wb") as file:
            file.writelines(row.data for row in data)
    about = {"stride": stride, "notes": series.notes, "options": options}
    index = folder / "series.npz"
    return write_arrays(
        index, "series", about, locations=series.region.locations, mean=series.mean
    ), path
