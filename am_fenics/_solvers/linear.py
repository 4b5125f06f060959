"""The linearised step: the tangent's action, its preconditioner, and solves with it and its transpose.

The preconditioner may lag behind the tangent, which changes the number of iterations and not the answer.
"""

import math
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from am_fenics._solvers.choice import Preconditioner
from am_fenics._solvers.equations import Equations
from am_fenics._solvers.frontal import Frontal
from am_fenics._solvers.links import Links
from am_fenics._solvers.options import PetscObjects, PetscScope
from am_fenics.job.settings import Numerics

SLOW_CONTRACTION = 0.25
_ROUGHLY = 0.02
_USUAL_CONTRACTION = 0.01  # the first correction often shrinks far more than later ones will


class _Shell:
    """A matrix or a preconditioner that PETSc calls back."""

    def __init__(self, function: Callable[[np.ndarray, np.ndarray], None]) -> None:
        self._function = function

    def mult(self, _: Any, given: PETSc.Vec, result: PETSc.Vec) -> None:
        self._function(given.array_r, result.array_w)

    apply = mult


class Linearisation:
    """PETSc sees the owned unknowns over their scales, so that metres and kelvins weigh alike."""

    def __init__(
        self,
        equations: Equations,
        scope: PetscScope,
        numerics: Numerics,
        scales: list[float],
        preconditioner: Preconditioner,
    ) -> None:
        """`scales` holds a typical size of each of a node's unknowns."""
        self._equations, self._partition, self._scope = equations, equations.partition, scope
        self.equations, self.scope, self.numerics, self._tolerance = (
            equations,
            scope,
            numerics,
            numerics.tolerance,
        )
        self._scales = scales
        self._given, self._result = np.zeros_like(equations.values), np.zeros_like(equations.values)
        self._assemblers: dict[tuple[str, bool], Callable[[], None]] = {}
        self._krylov: dict[tuple[bool, bool], tuple[PETSc.KSP, PETSc.Vec, PETSc.Vec]] = {}
        self._sized = PetscObjects()  # those that have the size of the unknowns
        self.preconditioner, self._follows_range = preconditioner, isinstance(preconditioner, Links)
        self._stored = preconditioner.stores_tangent
        self.revision = -1
        self.follow_equations()

    def follow_equations(self) -> None:
        """Take up a change of which unknowns are fixed or take part. It ends the life of every `vector`."""
        equations = self._equations
        if self.revision == equations.revision:
            return
        self.revision, block = equations.revision, len(self._scales)
        self._destroy_sized()
        first, last = equations.node_range if self._follows_range else (0, self._partition.owned)
        self._entries = slice(first * block, last * block)
        self._fixed = np.flatnonzero(self.owned(equations.fixed))
        self.scale = np.tile(self._scales, last - first)
        self._inverse_scale = 1 / self.scale
        self._given.fill(0)
        self._owned_given, self._owned_result = self.owned(self._given), self.owned(self._result)

    def owned(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(-1)[self._entries]

    def vector(self) -> PETSc.Vec:
        return self._sized.keep(PETSc.Vec().createMPI((len(self.scale), None), comm=self._partition.comm))

    def _destroy_sized(self) -> None:
        self._krylov.clear()
        self._sized.destroy()

    def _add(self, operation: str, softening: bool = False) -> None:
        if (operation, softening) not in self._assemblers:
            unknown = self._equations.unknown
            inputs = {f"d_{unknown}": self._given, "multiplier": self._given}
            names = () if operation == "value" else (unknown,)
            self._assemblers[operation, softening] = self._equations.assembler(
                operation, names, inputs, {unknown: self._result}, softening
            )
        self._assemblers[operation, softening]()

    def _load(self) -> np.ndarray:
        """The owned entries of what has been added up, zero where fixed. They last until the next call."""
        self._partition.accumulate_ghosts(self._result)
        self._owned_result.put(self._fixed, 0)
        return self._owned_result

    def residual(self) -> np.ndarray:
        self._result.fill(0)
        self._add("value")
        return self._load()

    def _multiply(self, transposed: bool, secant: bool = False) -> np.ndarray:
        operation, softens = "transposed" if transposed else "directional", self._equations.softens
        if self._stored:
            assert not isinstance(self.preconditioner, Frontal)
            self.preconditioner.multiply(self._given, self._result, transposed)
            if secant or not softens:
                self._owned_result.put(self._fixed, 0)
                return self._owned_result
            self._result[self._partition.owned :] = 0
            self._partition.update_ghosts(self._given)
            self._add(operation, softening=True)
        else:
            self._partition.update_ghosts(self._given)
            self._result.fill(0)
            if softens and secant:
                self._add(operation, softening=True)
                np.negative(self._result, out=self._result)
            self._add(operation)
        return self._load()

    def settle(self, moved: bool) -> None:
        """Get ready for `solve` at the present state. `moved` says that Newton has not just been there."""
        self.follow_equations()
        if moved or self._stored:
            self.preconditioner.update(everything=self._stored)

    def _precondition(self, transposed: bool) -> None:
        self._given[self._partition.owned :] = 0
        self.preconditioner.solve(self._given, transposed)

    def attach(self, ksp: PETSc.KSP, transposed: bool, secant: bool = False) -> PETSc.Mat:
        """Give a KSP the scaled tangent, or its transpose, and the preconditioner."""

        def multiply(given: np.ndarray, result: np.ndarray) -> None:
            np.multiply(given, 1.0 if transposed else self.scale, out=self._owned_given)
            np.multiply(self._multiply(transposed, secant), self.scale if transposed else 1.0, out=result)

        def precondition(given: np.ndarray, result: np.ndarray) -> None:
            np.multiply(given, self._inverse_scale if transposed else 1.0, out=self._owned_given)
            self._precondition(transposed)
            np.multiply(self._owned_given, 1.0 if transposed else self._inverse_scale, out=result)

        sizes = ((len(self.scale), None),) * 2
        matrix = self._sized.keep(PETSc.Mat().createPython(sizes, _Shell(multiply), self._partition.comm))
        matrix.setUp()
        ksp.setOperators(matrix)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(_Shell(precondition))
        return matrix

    def solve(self, load: np.ndarray, transposed: bool, total: np.ndarray | None = None) -> np.ndarray | None:
        """The solution of J x = load, or of its transpose, or None if it does not converge.

        The ghosts of `load` are accumulated, and its fixed entries are ignored. If x is only an increment of
        `total`, it is found to the accuracy that `total` needs.
        """
        solution = np.zeros_like(load)
        left, found = self.owned(load).copy(), self.owned(solution)
        left.put(self._fixed, 0)
        tolerance = self._tolerance
        # Errors in an increment add up over the steps; an adjoint's residual is handed on and removed.
        allowed = (
            0.0 if total is None else 0.1 * tolerance * self.size(self.owned(total) * self._inverse_scale)
        )

        # With a preconditioner this close, plain refinement needs one solve fewer than GMRES.
        earlier = math.inf
        while self.preconditioner.is_direct:
            self._owned_given[:] = left
            self._precondition(transposed)
            found += self._owned_given
            size = self.size(left * self.scale if transposed else self._owned_given * self._inverse_scale)
            contraction = size / earlier
            if earlier == math.inf:
                allowed = max(allowed, 0.1 * tolerance * size)
            if size == 0 or (contraction and size * max(contraction, _USUAL_CONTRACTION) <= allowed):
                self._partition.update_ghosts(solution)
                return solution
            left -= self._multiply(transposed)
            earlier = size
            if not contraction <= SLOW_CONTRACTION:
                break

        # Multigrid's preconditioned residual understates the error, so both limits have a margin.
        rest, converged = self._gmres(left, 0.01 * tolerance, 0.03 * allowed, transposed)
        if not converged:
            return None
        found += rest
        self._partition.update_ghosts(solution)
        return solution

    def solve_secant(self, load: np.ndarray) -> np.ndarray:
        """A rough solution with the secant stiffness at the present state. Both are owned entries."""
        self.preconditioner.update(everything=False)
        if self.preconditioner.is_direct:
            self._owned_given[:] = load
            self._precondition(transposed=False)
            return self._owned_given.copy()
        return self._gmres(load, _ROUGHLY, 0.0, secant=True)[0]

    def size(self, owned: np.ndarray) -> float:
        """The largest entry on any rank."""
        largest = float(np.abs(owned).max(initial=0))
        comm = self._partition.comm
        return largest if comm.size == 1 else comm.allreduce(largest if largest >= 0 else math.inf, MPI.MAX)

    def _gmres(
        self,
        load: np.ndarray,
        relative: float,
        absolute: float,
        transposed: bool = False,
        secant: bool = False,
    ) -> tuple[np.ndarray, bool]:
        if (transposed, secant) not in self._krylov:
            ksp = self._sized.keep(PETSc.KSP().create(self._partition.comm))
            self.attach(ksp, transposed, secant)
            ksp.setType("gmres")
            ksp.setGMRESRestart(100)
            # Either way, the norm that is tested is the one in which the unknowns are scaled.
            ksp.setPCSide(PETSc.PC.Side.RIGHT if transposed else PETSc.PC.Side.LEFT)
            self._krylov[transposed, secant] = ksp, self.vector(), self.vector()
        ksp, right_side, solution = self._krylov[transposed, secant]
        ksp.setTolerances(rtol=relative, atol=absolute, max_it=2000)
        right_side.array_w[:] = load * self.scale if transposed else load
        with self._scope.plain_errors():
            ksp.solve(right_side, solution)
        return solution.array_r * (1.0 if transposed else self.scale), ksp.getConvergedReason() > 0

    def close(self) -> None:
        self.preconditioner.close()
        self._destroy_sized()
        self._assemblers.clear()
