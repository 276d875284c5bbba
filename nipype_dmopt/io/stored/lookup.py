"""Finding locations among those that a file has values for."""

import numpy as np

from ...arrays import Array


def places_among(stored_locations: Array, locations: Array) -> tuple[Array, Array]:
    """Each location's index among the sorted `stored_locations`, and whether it is missing there.

    A missing one gets a valid index too, so that all can be read at once and mended afterwards.

    >>> places_among(np.array([2, 5, 7]), np.array([5, 6, 9]))
    (array([1, 2, 2]), array([False,  True,  True]))
    """
    places = np.searchsorted(stored_locations, locations)
    places = np.minimum(places, len(stored_locations) - 1)
    is_missing = stored_locations[places] != locations
    return places, is_missing
