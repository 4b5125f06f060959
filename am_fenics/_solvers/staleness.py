"""How far the tangent has moved from the one that a preconditioner was made of."""

from collections.abc import Callable

import numpy as np

from am_fenics._solvers.equations import CellMatrices
from am_fenics.physics.domain import CONTROL

# Each of these changes makes a tangent stale. They were chosen for speed, and do not affect the answer.
_KELVINS = 12.0
_LOG_STIFFNESS = 0.2
_RELATIVE_CHANGE = {"dt": 0.05, "convection": 0.15}


class Staleness:
    """Changes are measured in units of the one that makes a tangent stale."""

    def __init__(
        self,
        equations: CellMatrices,
        controls: np.ndarray | None,
        stiffness: Callable[[], np.ndarray] | None,
        has_temperature: bool,
    ) -> None:
        """Watches the step's `controls`, each cell's `stiffness`, and the unknown's last component."""
        self._equations, self._stiffness, self._has_temperature = equations, stiffness, has_temperature
        corners, block = equations.partition.connectivity, equations.values.shape[1]
        self._temperature_entries = (corners * block + block - 1).astype(np.intp)
        self._seen_temperature = np.zeros(corners.shape)
        self._log_stiffness, self._seen_log_stiffness = np.zeros(len(corners)), np.zeros(len(corners))
        self._controls = np.zeros(len(CONTROL)) if controls is None else controls
        self._watched = [(CONTROL[name], limit) for name, limit in _RELATIVE_CHANGE.items()]
        self._seen_controls, self._seen_revision = self._controls.tolist(), -1
        # The Newton iterations in which to look. Temperatures have all but settled after the first
        # correction, but a polymer's stiffness can follow even a small change of them.
        self.settling_iterations = (5 if stiffness else 2) if has_temperature else 1

    def drift(self, cells: int) -> np.ndarray:
        """For each of the first `cells` cells, a row of how far it has moved since it was last renewed."""
        if self._has_temperature:
            moved = self._equations.values.take(self._temperature_entries[:cells])
            moved -= self._seen_temperature[:cells]
            np.abs(moved, out=moved)
            moved *= 1 / _KELVINS
        else:
            moved = np.zeros((cells, 1))
        if self._stiffness is not None:
            self._log_stiffness = np.log(np.maximum(self._stiffness(), np.finfo(float).tiny))
            change = np.abs(self._log_stiffness[:cells] - self._seen_log_stiffness[:cells])
            np.maximum(moved, change[:, None] / _LOG_STIFFNESS, out=moved)
        return moved

    @property
    def stiffness(self) -> np.ndarray:
        """Of each cell, at the last call of `drift`."""
        return np.exp(self._log_stiffness)

    def renew(self, cells: np.ndarray | slice) -> None:
        """These cells' tangents are being taken at the state of the last call of `drift`."""
        if self._has_temperature:
            self._seen_temperature[cells] = self._equations.values.take(self._temperature_entries[cells])
        if self._stiffness is not None:
            self._seen_log_stiffness[cells] = self._log_stiffness[cells]

    def everywhere(self, allowed: float, anyway: bool) -> bool:
        """Whether the step's length, the convection or the supports have moved by more than `allowed`.

        The answer is the same on all ranks. If it is yes, the caller is taken to renew every tangent.
        """
        now, seen = self._controls.tolist(), self._seen_controls
        stale = anyway or self._seen_revision != self._equations.revision
        stale = stale or any(abs(now[i] - seen[i]) > allowed * limit * now[i] for i, limit in self._watched)
        if stale:
            self._seen_controls, self._seen_revision = now, self._equations.revision
        return stale
