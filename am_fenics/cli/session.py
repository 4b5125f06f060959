"""What the commands that take a case share: the case, its folder, its warnings and its summary."""

import argparse
import contextlib
import logging
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TextIO

from mpi4py import MPI

from am_fenics import __version__
from am_fenics.cli import summary
from am_fenics.cli.ending import stop_if_interrupted
from am_fenics.cli.folder import Folder
from am_fenics.cli.laws import load_laws
from am_fenics.cli.streams import say
from am_fenics.errors import ModelWarning
from am_fenics.io.case import read_case
from am_fenics.io.report.playback import Playback
from am_fenics.optimize.parallel import together


class _LogToStderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if MPI.COMM_WORLD.rank == 0:
            say(record.getMessage())


class Session:
    """Made by `session`. All methods are collective."""

    def __init__(self, options: argparse.Namespace, answer: TextIO, cleanup: contextlib.ExitStack) -> None:
        self.options, self._answer, self._cleanup = options, answer, cleanup
        self.comm = MPI.COMM_WORLD
        self.is_root = self.comm.rank == 0
        self.warnings: list[str] = []
        self.playback: Playback | None = None  # of the last simulation that was recorded
        self._capture_warnings_and_log()
        for file in options.law:
            load_laws(file)
        self.case = read_case(options.case, options.set)
        self.title = self.case.path.name

    def _capture_warnings_and_log(self) -> None:
        self._cleanup.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always", ModelWarning)
        warnings.showwarning = lambda message, *_, **__: self.warn(str(message))
        log, lines = logging.getLogger("am_fenics"), _LogToStderr()
        self._cleanup.callback(log.setLevel, log.level)
        self._cleanup.callback(log.removeHandler, lines)
        log.setLevel(logging.INFO)
        log.addHandler(lines)

    def say(self, text: str) -> None:
        if self.is_root:
            say(text)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
            self.say(f"warning: {text}")

    def open_folder(self, run_name: str | None = None) -> Folder:
        """Call it once the input is checked. Runs of the same `run_name` share their unfinished files."""
        default = Path("results", self.case.path.stem, self.options.command)
        path = Path(self.options.out).expanduser() if self.options.out else default
        folder = Folder(path, run_name or self.options.command)
        self._cleanup.callback(folder.close)
        self.on_first_rank(lambda: folder.open(self.case.files))
        for note in self.case.job.notes:
            self.say(f"note: {note}")
        return folder

    def on_first_rank(self, action: Callable[[], object]) -> None:
        """Run `action` on rank 0. An error in it is raised on every rank."""

        def act() -> None:
            if self.is_root:
                action()

        together(self.comm if self.comm.size > 1 else None, act)

    def finish(self, folder: Folder, report: summary.Report, write: Callable[[], object]) -> None:
        """Have the first rank `write` its files, add the summary, publish them, and print the summary."""
        stop_if_interrupted()
        for texts in self.comm.gather(self.warnings) or ():
            for text in list(texts):
                self.warn(text)
        if not self.is_root:
            return
        write()
        earlier = folder.next_archive()
        text_file, json_file = folder.file("summary.txt"), folder.file("summary.json")
        files = [*folder.written(), text_file.name, json_file.name]
        if folder.journal.exists() and "evaluations" in report.values:
            files.append(folder.journal.name)
        values: dict[str, Any] = {"format": summary.FORMAT, "version": summary.VERSION}
        values |= {"am_fenics": __version__, "command": self.options.command, **report.values}
        values |= {"warnings": self.warnings, "notes": report.notes, "case": str(self.case.path)}
        values |= {"settings": self.case.settings, "ranks": self.comm.size, "out": str(folder.path)}
        values |= {"files": files, "earlier": earlier and str(earlier)}
        rows = [*report.rows, ("results", f"{folder.path}: {', '.join(files)}")]
        text = summary.as_text(f"{self.options.command} {self.options.case}", rows, report.disclosures)
        remarks = [f"note: {note}\n" for note in report.notes if note not in report.disclosures]
        remarks += [f"warning: {warning}\n" for warning in self.warnings]
        text_file.write_text(text + "".join(remarks), encoding="utf-8", errors="replace")
        json_file.write_text(summary.as_json(values, indent=2), encoding="utf-8")
        folder.publish()
        if earlier:
            say(f"The earlier results in {folder.path} are now in {earlier}.")
        if self.options.json:
            for disclosure in report.disclosures:
                say(f"note: {disclosure}")
        self._answer.write(summary.as_json(values) if self.options.json else text)


@contextlib.contextmanager
def session(options: argparse.Namespace, answer: TextIO) -> Iterator[Session]:
    with contextlib.ExitStack() as cleanup:
        yield Session(options, answer, cleanup)
