"""Which of a region's locations touch, in any space."""

from ..errors import ExitCode, InputError
from ..inference.corrections import require_tfce
from ..inference.neighbours import Neighbourhood
from ..io.images.spaces import Grid, Region, Regions
from ..io.images.surfaces import edges_of, parts_of


def is_a_row(region: Region) -> bool:
    """Whether an image has one axis. Its voxels are then regions, and have no neighbours."""
    return isinstance(region.space, Grid) and sorted(region.space.shape)[1] == 1


def neighbours_of(region: Region) -> Neighbourhood:
    """Voxels that share a face, and vertices that share an edge of the region's meshes."""
    if isinstance(region.space, Grid):
        return Neighbourhood.of(region.space.shape, region.locations)
    pairs = edges_of(region.space, region.meshes)
    return Neighbourhood.of_pairs(pairs, region.space.size, region.locations)


def check_correction(correction: str, region: Region) -> None:
    """Refuse a correction by clusters where none can form."""
    if correction not in ("cluster", "tfce"):
        return
    if isinstance(region.space, Regions) or is_a_row(region):
        message = f"Regions have no neighbours, so --correction {correction} cannot join them."
        raise InputError(f"{message} Use --correction max.", ExitCode.USAGE)
    if parts_of(region.space)[0] and not region.meshes:
        message = f"--correction {correction} joins vertices along a mesh. Give it with --surface."
        raise InputError(message, ExitCode.USAGE)
    if correction == "tfce":
        require_tfce()


def neighbours_for(correction: str, region: Region) -> Neighbourhood | None:
    """Those that a correction needs, if any."""
    check_correction(correction, region)
    return neighbours_of(region) if correction in ("cluster", "tfce") else None
