"""Several meshes as one."""

from collections.abc import Sequence

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.space.geometry import Mesh


def joined(meshes: Sequence[Mesh], shares_points: bool = False) -> Mesh:
    """Their cells in turn; and their points in turn, unless each has all of them."""
    if len(meshes) == 1:
        return meshes[0]
    counts = [0 if shares_points else len(each.points) for each in meshes]
    shifted = list(zip(meshes, np.cumsum([0, *counts[:-1]]).tolist(), strict=True))
    faces = face_offsets = None
    if any(each.faces is not None for each in meshes):
        faces = np.concatenate([_shifted_faces(each, shift) for each, shift in shifted])
        face_offsets = _chained(
            [
                0 * each.offsets if each.face_offsets is None else each.face_offsets
                for each in meshes
            ]
        )
    return Mesh(
        meshes[0].points if shares_points else np.concatenate([each.points for each in meshes]),
        np.concatenate([each.connectivity + shift for each, shift in shifted]),
        _chained([each.offsets for each in meshes]),
        np.concatenate([each.cell_types for each in meshes]),
        meshes[0].center,
        faces,
        face_offsets,
    )


def _chained(offsets: list[Array]) -> Array:
    return np.cumsum(np.concatenate([[0], *map(np.diff, offsets)]))


def _shifted_faces(mesh: Mesh, shift: int) -> Array:
    if mesh.faces is None or mesh.face_offsets is None:
        return np.zeros(0, np.int64)
    faces: Array = mesh.faces + shift
    # The counts stay as they are. All cells go from one face to the next together.
    at, ends = mesh.face_offsets[:-1], mesh.face_offsets[1:]
    is_first = True
    while (left := at < ends).any():
        at, ends = at[left], ends[left]
        faces[at] -= shift
        at, is_first = at + 1 + (0 if is_first else faces[at]), False
    return faces
