"""A grid of larger boxes over a part's, with the stiffness that the smaller boxes give it."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from am_fenics._backends.compiler import address
from am_fenics._backends.partition import Partition
from am_fenics._solvers import lines
from am_fenics.part.geometry import BOX_CORNERS


def _coarsened(part_points: np.ndarray, cells: np.ndarray, kept: int) -> tuple[np.ndarray, np.ndarray]:
    """For each cell: the corners of the coarse box around it, and the weights from those to its own.

    Every other plane of the grid is left out, and more where that makes flat boxes less so. The `kept` lowest
    planes all stay.
    """
    ends = part_points[cells[:, [0, 7]]]
    corners, weights = np.zeros((len(cells), 8, 3)), np.ones((len(cells), 8, 8))
    size = np.median(ends[:, 1] - ends[:, 0], axis=0)
    strides = 2, 2, int(np.clip(1.5 * size[:2].min() / size[2], 2, 8))
    for axis, stride in enumerate(strides):
        planes, start = np.unique(ends[..., axis]), kept * (axis == 2)
        planes = np.unique(np.concatenate([planes[:start], planes[start::stride], planes[-1:]]))
        box = planes.searchsorted(ends[:, 0, axis], side="right") - 1
        side = BOX_CORNERS[:, axis]
        corners[..., axis] = planes[box[:, None] + side]
        share = ((ends[..., axis] - planes[box, None]) / np.diff(planes)[box, None])[:, side, None]
        weights *= np.where(side, share, 1 - share)
    return corners, weights


def _coarse_nodes(cells: np.ndarray, corners: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Cells share a coarse node only where they are joined, so two walls in one box still move apart."""
    position = np.zeros(corners.shape[:2], dtype=np.int64)
    for axis in range(3):  # the boxes around a node have up to three planes along each axis
        position = 3 * position + np.unique(corners[..., axis], return_inverse=True)[1] % 3
    cell, own, coarse = np.nonzero(weights)
    joints = np.unique(cells[cell, own] * 27 + position[cell, coarse], return_inverse=True)[1] + cells.size
    graph = sparse.csr_array((np.ones(len(cell)), (8 * cell + coarse, joints)), shape=(joints.max() + 1,) * 2)
    return csgraph.connected_components(graph)[1][: cells.size].reshape(cells.shape)


class CoarseGrid:
    """It stands for `Equations` before the solver below. Its cells are split by rank and by birth."""

    def __init__(self, fine: Partition, ground_levels: int) -> None:
        part = fine.part
        corners, weights = _coarsened(part.points, part.cells, ground_levels)
        nodes = _coarse_nodes(part.cells, corners, weights)
        points = np.zeros((nodes.max() + 1, 3))
        points[nodes] = corners
        kinds = np.column_stack([fine.birth, fine.cell_rank, nodes])
        first, parent = np.unique(kinds, axis=0, return_index=True, return_inverse=True)[1:]
        coarse = replace(part, points=points, cells=nodes[first], fill=None)
        no_reads, steps = sparse.csr_array((len(points),) * 2), len(fine.active_cells) - 1
        partition = Partition(coarse, fine.birth[first], steps, no_reads, fine.comm, fine.cell_rank[first])
        self.partition = partition
        self._parent = partition.cells.searchsorted(parent[fine.cells]).astype(np.int32)
        self._weights = weights[fine.cells]

        # Each node that the rank owns takes its weights from the cell that brings it.
        cell, corner = np.divmod(np.unique(fine.connectivity, return_index=True)[1][: fine.owned], 8)
        rows = self._weights[cell, corner].ravel(), partition.connectivity[self._parent[cell]].ravel()
        shape = fine.owned, len(partition.nodes)
        self.interpolation = sparse.csr_array((*rows, np.arange(0, 8 * fine.owned + 1, 8)), shape=shape)
        self.interpolation.eliminate_zeros()

        self._matrices = np.zeros((len(partition.cells), 24, 24))
        self.values = np.zeros((len(partition.nodes), 3))
        self.fixed = np.zeros(self.values.shape, dtype=np.uint8)
        self.step = self.active_cells = self.revision = 0

    def clear(self) -> None:
        self._matrices.fill(0)

    def add(self, first_cell: int, matrices: np.ndarray, scales: np.ndarray) -> None:
        """Take in the matrices of a run of fine cells, each times its scale."""
        by_cell = self._parent[first_cell:], self._weights[first_cell:], matrices, scales, self._matrices
        lines.library().add_to_parents(len(matrices), *map(address, by_cell))

    def finish(self, step: int, revision: int) -> None:
        """Nodes that no stiffness reaches are fixed. Collective."""
        partition = self.partition
        self.step, self.active_cells, self.revision = step, int(partition.active_cells[step]), revision
        active = slice(self.active_cells)
        diagonals = np.einsum("cii->ci", self._matrices[active])[:, ::3]
        reached = np.bincount(partition.connectivity[active].ravel(), diagonals.ravel(), len(self.values))
        reached = reached.astype(float)[:, None]
        partition.accumulate_ghosts(reached)
        partition.update_ghosts(reached)
        self.fixed[:] = reached == 0

    def stiffness(self) -> np.ndarray:
        return np.einsum("cii->c", self._matrices)

    def cell_tangents(self, cells: np.ndarray) -> np.ndarray:
        return self._matrices[cells]
