"""The tangent as a distributed PETSc matrix, with MUMPS, multigrid or the user's preconditioner on it."""

from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from am_fenics import _machine
from am_fenics._backends.partition import Partition
from am_fenics._solvers.equations import Equations
from am_fenics._solvers.options import PetscObjects
from am_fenics._solvers.staleness import Staleness
from am_fenics.part import geometry

# How stale the matrix may get, in cells and everywhere, when it only preconditions the exact tangent.
_LENIENT = (3.3, 10.0)
_LARGE = 2000  # cells on a rank, from which the gaps that an old preconditioner leaves in the heap matter

MUMPS_OPTIONS: dict[str, Any] = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
MULTIGRID_OPTIONS: dict[str, Any] = {
    "pc_type": "gamg",
    "pc_gamg_coarse_eq_limit": 600,
    "mg_coarse_sub_pc_factor_shift_type": "nonzero",
    "mg_levels_ksp_max_it": 2,
}
# Temperature first, then displacement: heat drives strain far more than strain drives heat.
FIELD_SPLIT_OPTIONS: dict[str, Any] = {"pc_type": "fieldsplit", "pc_fieldsplit_type": "multiplicative"} | {
    f"fieldsplit_{field}_{option}": value
    for field in ("temperature", "displacement")
    for option, value in {"ksp_type": "preonly", **MULTIGRID_OPTIONS}.items()
}


def _neighbour_counts(partition: Partition) -> np.ndarray:
    """For each owned node, how many nodes share a cell with it: on this rank, and on others."""
    part = partition.part
    is_mine = partition.node_rank == partition.comm.rank
    cells = part.cells[is_mine[part.cells].any(axis=1)]
    starts = np.arange(0, cells.size + 1, part.cells.shape[1])
    touches = sparse.csr_array(
        (np.ones(cells.size, dtype=bool), cells.ravel(), starts), (len(cells), len(is_mine))
    )
    neighbours = touches.T.tocsr()[partition.nodes[: partition.owned]] @ touches
    here = neighbours @ is_mine.astype(np.int64)
    return np.array([here, np.diff(neighbours.indptr) - here])


class Assembled:
    """The matrix has rows for active nodes only, and is made anew when it is out of date."""

    def __init__(
        self,
        equations: Equations,
        staleness: Staleness,
        prefix: str,
        is_direct: bool = False,
    ) -> None:
        self._equations, self._staleness, self._prefix, self.is_direct = (
            equations,
            staleness,
            prefix,
            is_direct,
        )
        self._partition, self._block = equations.partition, equations.values.shape[1]
        self.settling_iterations = staleness.settling_iterations
        self.stores_tangent = not (equations.backend.matrix_free or is_direct)
        self._allowed = _LENIENT if equations.backend.matrix_free and not is_direct else (1.0, 1.0)
        self._neighbours = _neighbour_counts(self._partition)
        self._objects = PetscObjects()
        self._cells = -1

    def update(self, everything: bool) -> None:
        active = self._equations.active_cells
        stale = self._staleness.drift(active).max(initial=0) > self._allowed[0]
        stale = self._staleness.everywhere(self._allowed[1], everything) or stale or self._cells != active
        if not self._partition.comm.allreduce(stale, MPI.LOR):
            return
        self._cells = active
        self._staleness.renew(slice(active))
        self.close()
        self._matrix = self._objects.keep(self._assemble())
        self._solution, self._load = map(self._objects.keep, self._matrix.createVecs())
        self._constrain()
        self._set_up()

    def _new_matrix(self, room: np.ndarray) -> PETSc.Mat:
        """`room` counts the entries of each node's rows in this rank's columns, and in the others'."""
        size = (self._equations.active_nodes * self._block, PETSc.DETERMINE)
        by_row = tuple(np.repeat(room, self._block, axis=1).astype(PETSc.IntType)) if size[0] else 0
        matrix = PETSc.Mat().createAIJ((size, size), self._block, nnz=by_row, comm=self._partition.comm)
        # A rank with no rows would otherwise differ from the rest in this, and hang the assembly.
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        return matrix

    def _assemble(self) -> PETSc.Mat:
        partition, nodes = self._partition, self._equations.active_nodes
        counts = np.array(partition.comm.allgather(nodes))
        rows = ((np.cumsum(counts) - counts)[partition.owner] + partition.place_on_owner).astype(
            PETSc.IntType
        )
        columns = np.array([[nodes], [counts.sum() - nodes]])
        matrix = self._new_matrix(self._block * np.minimum(self._neighbours[:, :nodes], columns))
        self._equations.add_tangent(matrix, rows)
        # A node may then be in none of the terms.
        if self._equations.cell_range[0] or not all(term.enabled for term in self._equations.terms):
            own = rows[:nodes, None]
            matrix.setValuesBlockedRCV(own, own, np.zeros((nodes, self._block**2)), addv=True)
        matrix.assemble()
        if not len(partition.part.hanging):
            return matrix

        # Pᵀ A P, where P interpolates the hanging nodes. Its zeros keep room for their diagonal entries.
        weights = partition.part.interpolation[partition.nodes[:nodes]].tocoo()
        interpolation = self._new_matrix(np.minimum(np.full((2, nodes), 3), self._block * columns))
        source = np.append(rows[weights.row], rows[:nodes])[:, None] * self._block
        target = np.append(rows[partition.local[weights.col]], rows[:nodes])[:, None] * self._block
        values = np.append(weights.data, np.zeros(nodes))[:, None]
        for component in range(self._block):
            interpolation.setValuesRCV(source + component, target + component, values, addv=True)
        interpolation.assemble()
        condensed = matrix.ptap(interpolation)
        matrix.destroy()
        interpolation.destroy()
        return condensed

    def _constrain(self) -> None:
        """A fixed unknown keeps just its diagonal entry, so that it has the scale of its neighbours."""
        free, diagonal = self._load, self._solution
        self._matrix.getDiagonal(diagonal)
        diagonal.array[diagonal.array == 0] = 1  # nodes that hang, or that no term reaches
        free.array[:] = 1 - self._equations.fixed.reshape(-1)[: free.getLocalSize()]
        self._matrix.diagonalScale(free, free)
        self._matrix.setDiagonal(diagonal)

    def _set_up(self) -> None:
        comm = self._partition.comm
        self._pc = self._objects.keep(PETSc.PC().create(comm))
        self._pc.setOptionsPrefix(self._prefix)
        self._pc.setOperators(self._matrix)
        self._pc.setFromOptions()
        if self._pc.getType() == PETSc.PC.Type.FIELDSPLIT:
            rows = np.arange(*self._matrix.getOwnershipRange(), dtype=PETSc.IntType).reshape(-1, self._block)
            temperature = self._objects.keep(PETSc.IS().createGeneral(rows[:, -1].copy(), comm=comm))
            displacement = self._objects.keep(PETSc.IS().createGeneral(rows[:, :-1].ravel(), comm=comm))
            displacement.setBlockSize(self._block - 1)
            displacement.compose("nearnullspace", self._rigid_body_modes(len(rows)))
            self._pc.setFieldSplitIS(("temperature", temperature), ("displacement", displacement))
        elif self._block == self._partition.part.dimension:
            self._matrix.setNearNullSpace(self._rigid_body_modes(self._equations.active_nodes))
        self._pc.setUp()

    def _rigid_body_modes(self, nodes: int) -> PETSc.NullSpace:
        partition, part = self._partition, self._partition.part
        modes = geometry.rigid_motions(partition.points[:nodes], among=part.points)
        modes = modes.reshape(nodes * part.dimension, modes.shape[2])
        factor = np.linalg.cholesky(partition.comm.allreduce(modes.T @ modes))
        vectors = []
        for column in np.linalg.solve(factor, modes.T):
            vectors.append(
                self._objects.keep(PETSc.Vec().createMPI((len(column), None), part.dimension, partition.comm))
            )
            vectors[-1].array[:] = column
        return self._objects.keep(PETSc.NullSpace().create(vectors=vectors, comm=partition.comm))

    def solve(self, values: np.ndarray, transposed: bool) -> None:
        """Replace a load, its ghosts accumulated, with the preconditioner's solution."""
        self._apply(self._pc.applyTranspose if transposed else self._pc.apply, values)

    def multiply(self, values: np.ndarray, result: np.ndarray, transposed: bool) -> None:
        """Set the owned entries of `result` to the stored matrix times the values."""
        result[:] = values
        self._apply(self._matrix.multTranspose if transposed else self._matrix.mult, result)

    def _apply(self, operator: Any, values: np.ndarray) -> None:
        flat = values.reshape(-1)
        active = flat[: self._load.getLocalSize()]
        self._load.array[:] = active
        operator(self._load, self._solution)
        active[:] = self._solution.array_r
        values[self._equations.fixed.view(bool)] = 0

    def rest(self) -> None:
        """Free the matrix and its preconditioner until the next update. Collective."""
        self.close()
        self._cells = -1

    def close(self) -> None:
        self._objects.destroy()
        if self._cells > _LARGE:
            _machine.return_free_memory()
