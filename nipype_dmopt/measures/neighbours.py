"""Which of a region's locations touch, in any space."""

from ..errors import ExitCode, InputError
from ..inference.corrections import require_tfce
from ..inference.neighbours import Neighbourhood
from ..io.images.spaces import Grid, MaskedSpace, NamedRegions
from ..io.images.surfaces import edges_of, parts_of


def is_a_row(masked_space: MaskedSpace) -> bool:
    """Whether an image has one axis. Its voxels are then regions, and have no neighbours."""
    return isinstance(masked_space.space, Grid) and sorted(masked_space.space.shape)[1] == 1


def neighbours_of(masked_space: MaskedSpace) -> Neighbourhood:
    """Voxels that share a face, and vertices that share an edge of the region's meshes."""
    if isinstance(masked_space.space, Grid):
        return Neighbourhood.of(masked_space.space.shape, masked_space.locations)
    pairs = edges_of(masked_space.space, masked_space.meshes)
    return Neighbourhood.of_pairs(pairs, masked_space.space.size, masked_space.locations)


def check_correction(correction: str, masked_space: MaskedSpace) -> None:
    """Refuse a correction by clusters where none can form."""
    if correction not in ("cluster", "tfce"):
        return
    if isinstance(masked_space.space, NamedRegions) or is_a_row(masked_space):
        message = f"Regions have no neighbours, so --correction {correction} cannot join them."
        raise InputError(f"{message} Use --correction max.", ExitCode.USAGE)
    if parts_of(masked_space.space)[0] and not masked_space.meshes:
        message = f"--correction {correction} joins vertices along a mesh. Give it with --surface."
        raise InputError(message, ExitCode.USAGE)
    if correction == "tfce":
        require_tfce()


def neighbours_for(correction: str, masked_space: MaskedSpace) -> Neighbourhood | None:
    """Those that a correction needs, if any."""
    check_correction(correction, masked_space)
    return neighbours_of(masked_space) if correction in ("cluster", "tfce") else None
