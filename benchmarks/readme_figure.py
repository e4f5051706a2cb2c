"""Draws docs/example.png, the README's figure, from the simulated example."""

from pathlib import Path

import menjax as mj
from menjax.report._figures import fit_figure
from menjax.report._style import image

if __name__ == "__main__":
    fit = mj.fit(mj.models.belt, mj.read_cases(mj.data.EXAMPLE_FILE), population=mj.data.EXAMPLE_POPULATION)
    (Path(__file__).parents[1] / "docs" / "example.png").write_bytes(image(fit_figure(fit), "png"))
