"""Meshes whose measures are known, written in the formats that people have."""

import math

import meshio
import numpy as np
import pytest
import trimesh


@pytest.fixture
def ring(tmp_path):
    """Writes a Gmsh file: a ring of radii 1/2 and 1 with n corners, `steel` within 3/4 and `foam` beyond."""

    def write(n=48, version="2.2", binary=False, outer="outer wall"):
        angles, k = np.arange(n) * math.tau / n, np.arange(n)
        points = np.vstack(
            [r * np.column_stack([np.cos(angles), np.sin(angles), 0 * k]) for r in (0.5, 0.75, 1)]
        )
        lines = np.column_stack([k, (k + 1) % n])
        quads = np.hstack([lines, lines[:, ::-1] + n])
        triangles = n + np.vstack([quads[:, :3], quads[:, [0, 2, 3]]])
        cells = [("line", lines), ("line", lines + 2 * n), ("quad", quads), ("triangle", triangles)]
        tags = [np.full(len(block), tag) for tag, (_, block) in enumerate(cells, start=1)]
        entities = np.repeat([[1, 1], [2, 3], [1, 2]], n, axis=0)
        entities[n] = 2, 4
        mesh = meshio.Mesh(
            points,
            cells,
            point_data={"gmsh:dim_tags": entities} if version == "4.1" else {},
            cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
            field_data={"bore": [1, 1], outer: [2, 1], "steel": [3, 2], "foam": [4, 2]},
        )
        meshio.gmsh.write(path := tmp_path / "ring.msh", mesh, version, binary)
        return path

    return write


@pytest.fixture(scope="session")
def tube():
    """A pipe of radii 0.2 and 0.4 and length 0.8 with 32 sides, askew about the origin."""
    part = trimesh.creation.annulus(0.2, 0.4, 0.8, sections=32)
    return part.apply_transform(trimesh.transformations.rotation_matrix(0.7, [1, 2, 0.5]))
