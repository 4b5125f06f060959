"""The simulations behind `CoarseSearch`, as one function that a journal can record."""

import copy
import hashlib
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from am_fenics.analysis import evaluation
from am_fenics.analysis.footprint import PeelDemand, held_down
from am_fenics.analysis.freedoms import Design
from am_fenics.analysis.goals import Goal, PrintTime
from am_fenics.analysis.limit_set import Gauges
from am_fenics.analysis.limited import Reading
from am_fenics.analysis.measures import Lift
from am_fenics.analysis.progress import OnStep, reporter
from am_fenics.errors import SolveError
from am_fenics.job import Job
from am_fenics.optimize.journal import Outcome
from am_fenics.simulation.time_loop import time_loop

FIGURES = ("lift", "peel demand")


class CoarseRuns:
    """Takes a design's y and one more entry: 1 for a probe, which only reads the gauges, and otherwise 0."""

    def __init__(
        self,
        job: Job,
        design: Design,
        gauges: Gauges,
        on_step: OnStep | None,
        comm: MPI.Comm,
    ) -> None:
        self._design, self._gauges, self._on_step, self.comm = design, gauges, on_step, comm
        self._job, self._held = job, held_down(job)
        # A bond that breaks takes more solves, and makes no difference to the heat.
        probed = job if gauges.goals else self._held
        self._probed = replace(probed, part=probed.part.remeshed(2))
        described = f"lift and peel demand {job.fingerprint} {gauges.names}".encode() + design.signature()
        self.fingerprint, self.model_version = hashlib.sha256(described).hexdigest(), job.model_version
        self.solver_fingerprint = hashlib.sha256(repr(job.numerics).encode()).hexdigest()[:12]

    def __call__(self, y: np.ndarray) -> float | None:
        return self.outcome(y, False).value

    def outcome(self, y: np.ndarray, with_gradient: bool) -> Outcome:
        values, is_probe = self._design.values(y[:-1]), bool(y[-1])
        reading = Reading(PrintTime() if is_probe else Lift(), self._gauges)
        runs: list[tuple[Job, Goal]] = [(self._job, reading), (self._held, PeelDemand())]
        found: dict[str, np.ndarray] = {}
        if is_probe:
            self._run(self._probed.with_values(**values), reading, {})
        for figure, (job, goal) in () if is_probe else zip(FIGURES, runs, strict=True):
            outcome = self._run(job.with_values(**values), goal, dict.fromkeys(values, True))
            found[figure] = np.array([outcome.value])
            found |= {f"{figure} by {name}": np.array(each) for name, each in outcome.gradient.items()}
        found |= reading.found
        if not np.isfinite(np.hstack([0, *found.values()])).all():
            raise SolveError("The lift, the peel demand or a gradient is not finite.")
        readings = {name: tuple(each.tolist()) for name, each in found.items()}
        return Outcome(0.0 if is_probe else readings["lift"][0], readings=readings)

    def _run(self, job: Job, goal: Goal, wanted: evaluation.Wanted) -> evaluation.Evaluation:
        with time_loop(job, self.comm) as loop:
            return evaluation.evaluate(loop, goal, wanted, "adjoint", reporter(loop, self._on_step))

    def on(self, comm: MPI.Comm) -> "CoarseRuns":
        other = copy.copy(self)
        other.comm, other._gauges = comm, self._gauges.on(self._job, comm)
        return other
