"""Simulated runs whose noise needs every step of the model, and their fits by the manual."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.signal import lfilter

from nipype_dmopt.model.design import DesignMatrix

from . import from_the_manual as manual

CONTRAST = np.array([1.0, -1.0])


@dataclass(frozen=True)
class Run:
    tr: float = 2.0
    volumes: int = 90
    locations: int = 40
    duration: float = 1.0
    censored: tuple = ()
    low_pass: bool = False

    @cached_property
    def conditions(self):
        gaps = np.random.default_rng(1).uniform(3, 8, 200) + self.duration
        onsets = np.cumsum(gaps).round(2)
        onsets = onsets[onsets < self.tr * self.volumes - 15]
        return [
            (times, np.full(len(times), self.duration)) for times in (onsets[::2], onsets[1::2])
        ]

    @cached_property
    def kept(self):
        return ~np.isin(np.arange(self.volumes), self.censored)

    @cached_property
    def matrix(self):
        return manual.ordinary_design(self.conditions, self.tr, self.volumes)

    @cached_property
    def signal(self):
        """Locations differ in memory and level. Some noise is shared, and some volumes are loud."""
        rng, shape = np.random.default_rng(2), (self.volumes, self.locations)
        noise = rng.normal(size=shape) + 0.5 * rng.normal(size=(self.volumes, 1))
        noise[7::13] *= 3
        for part, rho in enumerate((0.0, 0.3, 0.6, 0.8)):
            noise[:, part::4] = lfilter([1], [1, -rho], noise[:, part::4], axis=0)
        if self.low_pass:
            noise = lfilter(np.hanning(9) / 4, [1], noise, axis=0)
        effects = self.matrix[:, :2] @ rng.normal(2, 2, (2, self.locations))
        return (1000 + 10 * (effects + noise * rng.uniform(0.5, 2, shape[1]))).astype(np.float32)

    @cached_property
    def y(self):
        return manual.percent(self.signal.astype(float), self.kept) * self.kept[:, None]

    @property
    def design(self):
        names = ("a", "b", *(f"other_{i}" for i in range(self.matrix.shape[1] - 2)))
        return DesignMatrix(self.matrix, names, self.kept, 2, tr=self.tr)

    @property
    def contrast(self):
        return np.pad(CONTRAST, (0, self.matrix.shape[1] - 2))

    @cached_property
    def expected(self):
        return manual.glm(self.y, self.matrix, self.tr, self.contrast, self.kept)


EVENTS = Run(censored=(0, 20, 21, 60))
RUNS = {
    "events": EVENTS,
    "fast-blocks": Run(tr=0.8, volumes=250, duration=15.0, censored=(100, 101)),
    "fast-short": Run(tr=1.0, volumes=100, locations=10),
    "nine-regions": Run(tr=1.8, locations=9),
    "filtered": Run(tr=1.0, volumes=175, locations=12, low_pass=True),
    "sampled": Run(volumes=40, locations=3100),
}


@cache
def default_fit(run):
    return manual.default_fit(run.signal, run.conditions, run.tr, CONTRAST, run.kept)
