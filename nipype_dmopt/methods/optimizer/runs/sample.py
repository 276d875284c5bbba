"""Some of a run's voxels, from which its design learns the noise."""

from ....arrays import Array
from ....glm.fit import Fit, fit_glm
from ....glm.whiten import Whitener
from ....model.design import Design


class Sample:
    """`whiten` suits their median noise beside the `ordinary` design. No fit is made twice."""

    def __init__(self, data: Array, noise_model: str, ordinary: Design) -> None:
        self._data, self.noise_model = data, noise_model
        self._fits: dict[tuple[bytes, str], Fit] = {}
        self.whiten = Whitener.of(*self.fit(ordinary, noise_model).typical(), ordinary.kept)

    def fit(self, design: Design, noise_model: str) -> Fit:
        if (key := (design.matrix.tobytes(), noise_model)) not in self._fits:
            self._fits[key] = fit_glm(self._data, design, noise_model)
        return self._fits[key]
