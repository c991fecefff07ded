"""The two test systems of Sun, Fu and Zhang (2017): their areas, where their events fall, and the published figures."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tieline_core.grid.division import Division


@dataclass(frozen=True)
class TrackedGrid:
    """How one bundled grid is set up for the tracking study."""

    areas: str
    """A digit for each bus, which is its area.

    The paper's drawings are not to hand. These areas have its counts and diameters, and form no loop.
    """
    diameter: int
    """The most ties between two areas, which is how many sweeps make the distributed filter exact."""
    stepped_buses: tuple[int, ...]
    """The numbers of the buses whose loads step."""
    step_factor: float
    opened_lines: tuple[tuple[int, int], ...]
    """The lines of the topology error, each by the numbers of its buses, the lower first."""
    pmu_count: int
    """The paper's drawing of IEEE 118 has PMUs. We take one for every ten buses."""
    published: dict[str, tuple[tuple[float, float, float], ...]]
    """By filter and condition: the means of the prediction error, of the filtering error and of J."""
    published_largest: dict[str, tuple[float, float]]
    """By filter: the largest filtering error with bad data, and with the topology error."""
    published_static: float
    """The mean filtering error of DSSE1 under the normal condition."""

    @property
    def division(self) -> Division:
        """The areas, in the form that an estimator takes."""
        area_of_bus = np.array([int(digit) - 1 for digit in self.areas])
        names = tuple(f"area-{area + 1}" for area in range(area_of_bus.max() + 1))
        return Division(names, area_of_bus)


SYSTEMS = {
    "case39": TrackedGrid(
        areas="332211112111122222444444332333114444333",
        diameter=2,
        stepped_buses=(2, 5, 18, 23, 29),
        step_factor=0.5,
        opened_lines=((2, 3), (5, 8), (13, 14), (17, 18), (23, 24)),
        pmu_count=0,
        published={
            "CSE": ((0.645, 0.513, 0.467), (0.658, 0.518, 0.449), (0.714, 0.537, 0.451), (0.711, 0.533, 0.459)),
            "DSE1": ((1.102, 0.865, 0.723), (1.144, 0.879, 0.731), (1.235, 0.923, 0.742), (1.286, 0.954, 0.733)),
            "DSE2": ((0.894, 0.740, 0.647), (0.917, 0.752, 0.668), (0.978, 0.796, 0.670), (1.047, 0.829, 0.654)),
        },
        published_largest={"CSE": (0.948, 1.207), "DSE1": (1.844, 3.526), "DSE2": (1.659, 2.914)},
        published_static=1.216,
    ),
    "case118": TrackedGrid(
        areas=(
            "11111111111122211222222222111211424244444424444445555555555"
            "55555445642333446666667777777777777776666668888888888111616"
        ),
        diameter=4,
        stepped_buses=(
            *(8, 11, 12, 15, 16, 21, 24, 30, 31, 34, 37, 40, 49, 50, 51),
            *(54, 56, 65, 69, 70, 77, 85, 89, 92, 94, 95, 97, 100, 103, 106),
        ),
        step_factor=1.3,
        opened_lines=(
            (14, 15),
            (17, 31),
            (37, 38),
            (49, 51),
            (54, 56),
            (69, 77),
            (70, 71),
            (94, 95),
            (92, 100),
            (100, 104),
        ),
        pmu_count=12,
        published={
            "CSE": ((0.416, 0.329, 0.304), (0.418, 0.331, 0.292), (0.425, 0.338, 0.298), (0.434, 0.344, 0.294)),
            "DSE1": ((0.709, 0.547, 0.445), (0.720, 0.544, 0.416), (0.734, 0.553, 0.406), (0.785, 0.603, 0.411)),
            "DSE2": ((0.608, 0.486, 0.411), (0.606, 0.491, 0.384), (0.617, 0.478, 0.380), (0.645, 0.507, 0.374)),
        },
        published_largest={"CSE": (0.547, 0.862), "DSE1": (0.826, 2.387), "DSE2": (0.726, 1.534)},
        published_static=0.694,
    ),
}
"""By the name of the bundled grid."""
