"""Draw the README's picture: `python -m benchmarks.picture DEMO_DIR PNG`."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from nipype_dmopt.simulate import demo

from .common import load

if __name__ == "__main__":
    maps = {"Truth": demo.AMPLITUDE * sum(map(demo.region, demo.REGIONS))}
    titles = {
        "canonical": "Canonical HRF",
        "optimized": "Optimized",
        "learned": "Learned for each location",
    }
    for method, title in titles.items():
        paths = Path(sys.argv[1], method).glob("sub-*/*contrast-faces_stat-effect_statmap.nii.gz")
        maps[title] = np.mean([load(path) for path in paths], axis=0)
    figure = Figure((10.4, 2.8), layout="constrained")
    for axes, (title, values) in zip(figure.subplots(1, 4), maps.items(), strict=True):
        plane = np.where(demo.brain()[:, :, 3], values[:, :, 2:6].mean(axis=2), np.nan)
        image = axes.imshow(plane.T, origin="lower", vmin=0, vmax=demo.AMPLITUDE)
        for name, ((x, y), _) in demo.REGIONS.items():
            axes.text(
                x + 2, y + 2, f"{values[demo.region(name)].mean():.1f}", ha="center", va="center"
            )
            axes.text(
                x + 2,
                y + 5.5,
                name.replace("houses 2 s", "houses"),
                ha="center",
                va="center",
                color="white",
                size=8,
            )
        axes.set(title=title)
        axes.axis("off")
    figure.colorbar(image, ax=figure.axes, label="effect of faces (%)", shrink=0.8)
    figure.savefig(sys.argv[2], dpi=100)
