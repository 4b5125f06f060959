"""One solver's PETSc options and objects, kept apart from every other's and cleared up after it."""

import contextlib
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

from petsc4py import PETSc

from am_fenics.errors import InputError

_FOR_PRECONDITIONER = ("pc_", "fieldsplit_", "mg_", "mat_", "sub_")
_prefixes = itertools.count()


class PetscObjects(list[Any]):
    """Those that are destroyed together. Left to the garbage collector, they would use up communicators."""

    def keep(self, petsc_object: Any) -> Any:
        self.append(petsc_object)
        return petsc_object

    def destroy(self) -> None:
        """Collective."""
        while self:
            self.pop().destroy()


class PetscScope:
    def __init__(self, user_options: Mapping[str, Any]) -> None:
        self.user_options = {key.lstrip("-"): value for key, value in user_options.items()}
        self.prefix = f"am_fenics_{next(_prefixes)}_"
        # SNES's own PC is a shell; the user's choice goes to the one inside it.
        self.preconditioner_prefix = self.prefix + "assembled_"
        self.sets_preconditioner = any(key.startswith(_FOR_PRECONDITIONER) for key in self.user_options)
        self._keys: set[str] = set()
        self.objects = PetscObjects()
        if self.user_options.get("snes_type", "newtonls") != "newtonls":
            raise InputError(
                "Only snes_type = newtonls can be checked for convergence. Leave snes_type out.",
                key="petsc_options",
            )

    def _name(self, key: str) -> str:
        return (self.preconditioner_prefix if key.startswith(_FOR_PRECONDITIONER) else self.prefix) + key

    def set_defaults(self, defaults: Mapping[str, Any]) -> None:
        for key, value in {**defaults, **self.user_options}.items():
            PETSc.Options()[self._name(key)] = value
            self._keys.add(key)

    def unused(self) -> list[str]:
        return [key for key in self.user_options if not PETSc.Options().used(self._name(key))]

    @contextlib.contextmanager
    def plain_errors(self) -> Iterator[None]:
        """PETSc wraps what a callback raises, Ctrl-C included, and reports a bad option as its own fault."""
        try:
            yield
        except PETSc.Error as error:
            cause: BaseException = error
            while isinstance(cause, PETSc.Error) and cause.__cause__ is not None:
                cause = cause.__cause__
            if isinstance(cause, PETSc.Error) and self.user_options:
                reason = str(cause).strip().splitlines()[-1].partition("] ")[2]
                raise InputError(
                    f"PETSc cannot use petsc_options = {self.user_options}: {reason}", key="petsc_options"
                ) from None
            raise cause from None

    def close(self) -> None:
        """Collective."""
        self.objects.destroy()
        self.forget_options()

    def forget_options(self) -> None:
        """Otherwise PETSc lists the unused ones when the process ends."""
        while self._keys:
            del PETSc.Options()[self._name(self._keys.pop())]
