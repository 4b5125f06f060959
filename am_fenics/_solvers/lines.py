"""A symmetric stiffness matrix on upright boxes, and a smoother that solves for upright lines of nodes.

Flat boxes couple their nodes far more strongly upwards than sideways, which a smoother by single nodes cannot
follow. Each rank sweeps its own nodes. All of them then sweep the nodes that ranks share, so the sweep is a
true Gauss-Seidel one on any number of ranks.
"""

import ctypes
from functools import cache, partial

from mpi4py import MPI

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from am_fenics._backends import compiler
from am_fenics._backends.compiler import address
from am_fenics._backends.partition import Partition


@cache
def library() -> ctypes.CDLL:
    library = compiler.load_file("the multigrid solver", __file__, "lines.c")
    pointer, count = ctypes.c_void_p, ctypes.c_int
    library.constrain.argtypes = [count, *[pointer] * 3]
    library.add_to_parents.argtypes = [count, *[pointer] * 5]
    library.add_cells.argtypes = [pointer, count, *[pointer] * 3]
    library.subtract_all.argtypes = [pointer, count, pointer, pointer]
    library.factorise.argtypes = [pointer, count]
    library.sweep.argtypes = [pointer, count, count, *[pointer] * 3]
    library.gather_rows.argtypes = library.scatter_rows.argtypes = [pointer, count, count, pointer, pointer]
    library.transfer.argtypes = [count, *[pointer] * 5, count]
    return library


class Transfer:
    """A linear map from values at a partition's nodes to a vector of a `LineMatrix`."""

    def __init__(self, matrix: "LineMatrix", to_owned: sparse.sparray) -> None:
        """`to_owned` gives the values at the nodes that the matrix's partition gives to this rank."""
        entries, self._matrix = sparse.coo_array(to_owned), matrix
        shape = matrix.size, entries.shape[1]
        rows = sparse.csr_array((entries.data, (matrix.place[entries.row], entries.col)), shape=shape)
        self._arrays = rows.indptr.astype(np.int32), rows.indices.astype(np.int32), rows.data
        self._run = partial(library().transfer, matrix.size, *map(address, self._arrays))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Collective."""
        vector = np.zeros((self._matrix.size, 4))
        self._run(address(values), address(vector), False)
        self._matrix.sum_shared(vector)
        return vector

    def transposed(self, vector: np.ndarray, values: np.ndarray) -> None:
        """Sets `values`."""
        values.fill(0)
        self._run(address(values), address(vector), True)


def _in_lines(points: np.ndarray, cells: np.ndarray, is_wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The wanted nodes, line by line and each from the bottom up, and where each line starts among them."""
    edges = np.column_stack([cells[:, :4].ravel(), cells[:, 4:].ravel()])
    edges = edges[is_wanted[edges].all(axis=1)]
    for end in range(2):  # a coarse grid has several nodes at one place, so lines could fork
        edges = edges[np.unique(edges[:, end], return_index=True)[1]]
    joined = sparse.csr_array((np.ones(len(edges)), tuple(edges.T)), shape=(len(points),) * 2)
    nodes = np.flatnonzero(is_wanted)
    line, (x, y, z) = csgraph.connected_components(joined)[1][nodes], points[nodes].T
    order = np.lexsort((z, line, y, x))
    return nodes[order], np.flatnonzero(np.diff(line[order], prepend=-1))


class LineMatrix:
    """Its vectors have a row for each of this rank's own nodes, and then one for every shared node.

    A row holds three components and a spare one.
    """

    def __init__(self, partition: Partition) -> None:
        part, self._comm = partition.part, partition.comm
        is_shared = np.zeros(len(part.points), dtype=bool)
        is_shared[part.cells[partition.node_rank[part.cells] != partition.cell_rank[:, None]]] = True
        cells, bordering = part.cells[partition.cells], part.cells[is_shared[part.cells].any(axis=1)]
        own, own_starts = _in_lines(part.points, cells, (partition.node_rank == self._comm.rank) & ~is_shared)
        shared, shared_starts = _in_lines(part.points, bordering, is_shared)
        nodes = np.concatenate([own, shared])
        self._own, self._shared, self.size = len(own), len(shared), len(nodes)
        place = np.full(len(part.points), -1)
        place[nodes] = np.arange(self.size)
        self.place, self._birth = place[partition.nodes[: partition.owned]], partition.node_birth[nodes]
        self._own_lines = len(own_starts)
        self._line_start = np.append(own_starts, self._own + shared_starts).astype(np.int32)
        self._line_end = self._line_start.copy()

        # What ties a shared node to this rank's own gets a row of its own, after all the others.
        keys, between_shared = self._keys(place[cells]), self._keys(np.where(is_shared, place, -1)[bordering])
        entries = np.sort(np.concatenate([keys[keys >= 0], between_shared[between_shared >= 0]]))
        entries = entries[np.diff(entries, prepend=-1) > 0]  # np.unique would hash, which is far slower
        self._slots = np.where(keys >= 0, entries.searchsorted(keys), -1).astype(np.int32)
        rows, columns = np.divmod(entries, max(self.size, 1))
        row_start = rows.searchsorted(np.arange(self.size + self._shared + 1))
        self._blocks = np.zeros((len(entries) + 1, 3, 3))
        self._shared_blocks = self._blocks[row_start[self._own] : row_start[self.size]]
        self._own_share = self._shared_blocks.copy()
        self._arrays: tuple[np.ndarray, ...] = (
            row_start.astype(np.int32),
            columns.astype(np.int32),
            self._blocks,
            np.zeros((self.size + 1, 3, 3)),
            self._line_start,
            self._line_end,
        )
        self._handle = (ctypes.c_void_p * len(self._arrays))(*map(address, self._arrays))

    def _keys(self, places: np.ndarray) -> np.ndarray:
        """For each pair of a cell's corners, a number that sorts its block by row; -1 if none is stored."""
        row, column = places[:, :, None], places[:, None, :]
        ties = (row >= self._own) & (column < self._own)
        return np.where((row >= column) & (column >= 0), (row + ties * self._shared) * self.size + column, -1)

    def reopen(self, clear: bool) -> None:
        """Get ready for `add`."""
        self._shared_blocks[:] = self._own_share
        if clear:
            self._blocks.fill(0)

    def add(self, first_cell: int, matrices: np.ndarray, scales: np.ndarray) -> None:
        by_cell = self._slots[first_cell:], matrices, scales
        library().add_cells(self._handle, len(matrices), *map(address, by_cell))

    def finish(self, step: int) -> None:
        """Collective."""
        self._own_share[:] = self._shared_blocks
        self._sum(self._shared_blocks)
        if self.size:
            ends = np.arange(1, self.size + 1) * (self._birth <= step)
            self._line_end[:] = np.maximum(np.maximum.reduceat(ends, self._line_start), self._line_start)
        library().factorise(self._handle, len(self._line_start))

    def _sum(self, values: np.ndarray) -> None:
        if self._shared:
            self._comm.Allreduce(MPI.IN_PLACE, values)

    def sum_shared(self, vector: np.ndarray) -> None:
        self._sum(vector[self._own :])

    def _pull_on_shared(self, x: np.ndarray, y: np.ndarray) -> None:
        if self._shared:
            pull = np.zeros((self._shared, 4))
            library().gather_rows(self._handle, self.size, self._shared, address(x), address(pull))
            self._sum(pull)
            y[self._own :] += pull

    def _pull_on_own(self, x: np.ndarray, y: np.ndarray) -> None:
        library().scatter_rows(self._handle, self.size, self._shared, address(x[self._own :]), address(y))

    def multiply(self, x: np.ndarray) -> np.ndarray:
        y = np.zeros_like(x)
        library().subtract_all(self._handle, len(self._line_start), address(x), address(y))
        self._pull_on_own(x, y)
        self._pull_on_shared(x, y)
        return np.negative(y, out=y)

    def sweep_forwards(self, load: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One sweep from zero: the solution, and its residual."""
        left, x, residual = load.copy(), np.zeros_like(load), np.zeros_like(load)
        vectors = address(left), address(x), address(residual)
        library().sweep(self._handle, 0, self._own_lines, *vectors)
        self._pull_on_shared(x, left)
        library().sweep(self._handle, self._own_lines, len(self._line_start), *vectors)
        self._pull_on_own(x, residual)
        return x, residual

    def sweep_backwards(self, load: np.ndarray, x: np.ndarray) -> None:
        """Improves x, and uses up `load`."""
        vectors = address(load), address(x), address(load)
        self._pull_on_shared(x, load)
        library().sweep(self._handle, len(self._line_start) - 1, self._own_lines - 1, *vectors)
        self._pull_on_own(x, load)
        library().sweep(self._handle, self._own_lines - 1, -1, *vectors)
