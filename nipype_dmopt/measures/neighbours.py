"""Which of a mask's locations touch, in any space."""

from ..errors import ExitCode, InputError
from ..inference.corrections import require_tfce
from ..inference.neighbours import Neighbourhood
from ..io.images.spaces import Grid, MaskedSpace, NamedRegions
from ..io.images.surfaces import edges_of, parts_of

_CORRECTIONS_BY_CLUSTERS = ("cluster", "tfce")


def is_a_row(masked_space: MaskedSpace) -> bool:
    """Whether an image has one axis. Its voxels are then regions, and have no neighbours."""
    if not isinstance(masked_space.space, Grid):
        return False
    second_longest = sorted(masked_space.space.shape)[1]
    return second_longest == 1


def neighbours_of(masked_space: MaskedSpace) -> Neighbourhood:
    """The mask's voxels that share a face, and its vertices that share an edge of its meshes."""
    space = masked_space.space
    if isinstance(space, Grid):
        return Neighbourhood.of(space.shape, masked_space.locations)
    pairs = edges_of(space, masked_space.meshes)
    return Neighbourhood.of_pairs(pairs, space.size, masked_space.locations)


def check_correction(correction: str, masked_space: MaskedSpace) -> None:
    """Refuse a correction by clusters where none can form."""
    if correction not in _CORRECTIONS_BY_CLUSTERS:
        return
    if isinstance(masked_space.space, NamedRegions) or is_a_row(masked_space):
        message = f"Regions have no neighbours, so --correction {correction} cannot join them."
        raise InputError(f"{message} Use --correction max.", ExitCode.USAGE)
    hemispheres, _ = parts_of(masked_space.space)
    if hemispheres and not masked_space.meshes:
        message = f"--correction {correction} joins vertices along a mesh. Give it with --surface."
        raise InputError(message, ExitCode.USAGE)
    if correction == "tfce":
        require_tfce()


def neighbours_for(correction: str, masked_space: MaskedSpace) -> Neighbourhood | None:
    """The neighbours that a correction needs, or None if it forms no clusters."""
    check_correction(correction, masked_space)
    if correction in _CORRECTIONS_BY_CLUSTERS:
        return neighbours_of(masked_space)
    return None
