"""The equations on one rank: a sum of weak forms, its unknown, and which of its entries are fixed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from am_fenics._backends.interface import Arrays, Backend, Region
from am_fenics._backends.native.backend import NativeBackend
from am_fenics._backends.partition import Partition
from am_fenics.physics.derivatives import Request
from am_fenics.physics.domain import WeakForm


@dataclass(eq=False)
class Term:
    weak_form: WeakForm
    region: Region
    enabled: bool = True
    # For a term that softens: two forms whose tangents add up to its own. Matrices hold just the first.
    secant: WeakForm | None = None
    softening: WeakForm | None = None


class CellMatrices(Protocol):
    """What the native solvers need of equations."""

    partition: Partition
    values: np.ndarray
    fixed: np.ndarray
    step: int
    active_cells: int
    revision: int

    def cell_tangents(self, cells: np.ndarray) -> np.ndarray: ...


class Equations:
    def __init__(self, backend: Backend, terms: Sequence[Term], arrays: Arrays) -> None:
        """`arrays` holds every field that the forms read, but for the regions' own data."""
        self.backend, self.partition, self.terms, self._arrays = (
            backend,
            terms[0].region.partition,
            terms,
            arrays,
        )
        self.unknown = terms[0].weak_form.output
        self.values = arrays[self.unknown]
        self.fixed = np.zeros(self.values.shape, dtype=np.uint8)
        self.revision = 0  # counts the changes of what is fixed
        self.fix(self.fixed)
        self.enter(0)

    def enter(self, step: int, since: int = 0) -> None:
        """Only what is laid after the step `since` takes part. The caller fixes the nodes before that."""
        self.step, cells, nodes = step, self.partition.active_cells, self.partition.active_nodes
        self.active_cells, self.active_nodes = int(cells[step]), int(nodes[step])
        self.cell_range = int(cells[since]) if since else 0, self.active_cells
        self.node_range = int(nodes[since]) if since else 0, self.active_nodes

    def fix(self, mask: np.ndarray) -> None:
        """A solve leaves these entries of the unknown as it finds them. Call it after switching any term."""
        self.fixed[:] = mask
        self.revision += 1
        self.softens = any(term.enabled and term.softening for term in self.terms)

    def _inputs(self, term: Term) -> dict[str, np.ndarray]:
        return {**self._arrays, **term.region.data}

    def _tangent(self, term: Term) -> Request:
        return Request(term.secant or term.weak_form, "tangent", (self.unknown,))

    def assembler(
        self, operation: str, names: tuple[str, ...], inputs: Arrays, outputs: Arrays, softening: bool = False
    ) -> Callable[[], None]:
        """A function that adds the residual or a derivative of it, as it is when called, to `outputs`.

        With `softening` it adds just that part of the terms.
        """
        bound = []
        for term in self.terms:
            if form := term.softening if softening else term.weak_form:
                request, every_input = Request(form, operation, names), {**self._inputs(term), **inputs}
                bound.append((term, self.backend.assembler(request, term.region, every_input, outputs)))

        def assemble() -> None:
            for term, add in bound:
                if term.enabled:
                    add()

        return assemble

    def add_tangent(self, matrix: PETSc.Mat, rows: np.ndarray) -> None:
        for term in self.terms:
            if term.enabled:
                self.backend.add_matrix(self._tangent(term), term.region, self._inputs(term), matrix, rows)

    @cached_property
    def _matrix_adders(self) -> list[Callable[..., None]]:
        assert isinstance(self.backend, NativeBackend)
        return [
            self.backend.matrix_adder(self._tangent(term), term.region, self._inputs(term))
            for term in self.terms
        ]

    def renew_cell_tangents(self, matrices: np.ndarray, first: int) -> None:
        """Set the matrices of the active cells from `first` on, if every term is over cells. Native only."""
        matrices[first : self.active_cells] = 0
        for term, add in zip(self.terms, self._matrix_adders, strict=True):
            cells = term.region.active[term.region.active.searchsorted(np.int32(first)) :]
            if term.enabled:
                add(cells, cells, term.region.places, matrices)

    def cell_tangents(self, cells: np.ndarray) -> np.ndarray:
        """The tangent matrix of each of the given active cells, its faces included. Native backend only."""
        corners = self.partition.connectivity.shape[1]
        width = corners * self.values.shape[1]
        matrices = np.zeros((len(cells), width, width))
        slot = np.full(self.active_cells, -1, dtype=np.int32)
        slot[cells] = np.arange(len(cells))
        for term, add in zip(self.terms, self._matrix_adders, strict=True):
            if term.enabled:
                slots = slot[term.region.cell[term.region.active]]
                wanted = slots >= 0
                add(term.region.active[wanted], slots[wanted], term.region.places, matrices)
        return matrices
