"""Write the sample data: the wake of a cylinder at Re 100, by D2Q9 lattice Boltzmann.

Takes about five minutes. Output is in units of the diameter D and the free-stream speed U.
"""

from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float32]

REYNOLDS = 100
DIAMETER = 16  # lattice cells
SPEED = 0.1  # cells a step
WIDTH, HEIGHT = 34 * DIAMETER, 26 * DIAMETER
CENTRE_X, CENTRE_Y = 10 * DIAMETER, HEIGHT // 2
STEPS_PER_UNIT = round(DIAMETER / SPEED)
SETTLING_STEPS = 130 * STEPS_PER_UNIT
STEPS_PER_SNAPSHOT = STEPS_PER_UNIT // 5
SNAPSHOTS = 160

DIRECTIONS = np.array(
    [(0, 0), (1, 0), (0, 1), (-1, 0), (0, -1), (1, 1), (-1, 1), (-1, -1), (1, -1)]
)
OPPOSITE = [0, 3, 4, 1, 2, 7, 8, 5, 6]
WEIGHTS = np.array([4 / 9] + [1 / 9] * 4 + [1 / 36] * 4)
CX, CY = DIRECTIONS.T
MOMENTS = np.array([np.ones(9), CX, CY], np.float32)
# The equilibrium is linear in density, momentum and momentum flux.
EQUILIBRIUM = (
    WEIGHTS
    * np.array([np.ones(9), 3 * CX, 3 * CY, 4.5 * CX**2 - 1.5, 9 * CX * CY, 4.5 * CY**2 - 1.5])
).T.astype(np.float32)


def equilibrium(density: Array, u: Array, v: Array) -> Array:
    """He and Luo's incompressible equilibrium; density is the departure from 1."""
    terms = np.stack([density, u, v, u * u, u * v, v * v])
    return np.tensordot(EQUILIBRIUM, terms, 1)


class Wake:
    """A bounce-back cylinder in a free stream, with a sponge along the far boundaries."""

    def __init__(self) -> None:
        y, x = np.mgrid[:HEIGHT, :WIDTH]
        radius = np.hypot(x - CENTRE_X, y - CENTRE_Y) / DIAMETER
        self.solid = radius < 0.5
        edge = np.minimum.reduce([x, y, HEIGHT - 1 - y, (WIDTH - 1 - x) / 3]) / DIAMETER
        self.sponge = (0.1 * np.clip(1 - edge, 0, 1) ** 2).astype(np.float32)
        self.rate = np.float32(1 / (3 * SPEED * DIAMETER / REYNOLDS + 0.5))
        still = np.zeros((HEIGHT, WIDTH), np.float32)
        # A sideways gust behind the body starts the shedding early.
        gust = 0.5 * SPEED * np.exp(-(((x - CENTRE_X) / DIAMETER - 1.5) ** 2) - radius**2 / 8)
        self.free_stream = equilibrium(still, still + SPEED, still)[:, :1, :1]
        self.populations = equilibrium(still, still + SPEED, gust.astype(np.float32))

    def advance(self, steps: int) -> None:
        f = self.populations
        for _ in range(steps):
            reflected = f[:, self.solid][OPPOSITE]
            density, u, v = np.tensordot(MOMENTS, f, 1)
            keep = 1 - self.sponge
            target = equilibrium(density * keep, SPEED + (u - SPEED) * keep, v * keep)
            f *= 1 - self.rate
            target *= self.rate
            f += target
            f[:, self.solid] = reflected
            for i, (dx, dy) in enumerate(DIRECTIONS):
                f[i] = np.roll(f[i], (dy, dx), (0, 1))
            f[:, :, :1] = self.free_stream

    def vorticity(self) -> Array:
        _, u, v = np.tensordot(MOMENTS, self.populations, 1) * ~self.solid
        curl = np.gradient(v, axis=1) - np.gradient(u, axis=0)
        return np.asarray(curl * ~self.solid * DIAMETER / SPEED, np.float32)


def main() -> None:
    rows = np.arange(CENTRE_Y - 3 * DIAMETER, CENTRE_Y + 3 * DIAMETER + 1, 2)
    columns = np.arange(CENTRE_X - 2 * DIAMETER, CENTRE_X + 14 * DIAMETER + 1, 2)
    window = np.ix_(rows, columns)
    wake = Wake()
    wake.advance(SETTLING_STEPS)
    snapshots = np.empty((SNAPSHOTS, len(rows), len(columns)), np.float32)
    for snapshot in snapshots:
        snapshot[...] = wake.vorticity()[window]
        wake.advance(STEPS_PER_SNAPSHOT)
    times = (SETTLING_STEPS + STEPS_PER_SNAPSHOT * np.arange(SNAPSHOTS)) / STEPS_PER_UNIT

    here = Path(__file__).parent
    with h5py.File(here / "wake.h5", "w") as file:
        file.attrs["description"] = (
            "Cylinder wake at Re 100, lattice Boltzmann, in units of D and U"
        )
        file.create_dataset(
            "vorticity",
            data=snapshots,
            chunks=snapshots[:1].shape,
            shuffle=True,
            compression="gzip",
        )
        file["mask"] = (~wake.solid[window]).astype(np.uint8)
        file["t"] = times
        file["t"].attrs["units"] = "D/U"
        file["x"] = (columns - CENTRE_X) / DIAMETER
        file["y"] = (rows - CENTRE_Y) / DIAMETER

    steps = here / "wake_steps"
    steps.mkdir(exist_ok=True)
    for number, snapshot in enumerate(snapshots[:96:3]):
        np.save(steps / f"step{number}.npy", snapshot[::4, ::4])
    np.save(steps / "t.npy", times[:96:3])


if __name__ == "__main__":
    main()
