"""A whole fit: the search, its check with finer steps, the intervals and the files."""

import json
import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mpet_app.arrays import Array
from mpet_app.backend import MPI
from mpet_app.case import Case
from mpet_app.errors import InputError
from mpet_app.parallel import collectively, on_root
from mpet_app.results.durable import write_text
from mpet_app.results.spreadsheet import write_csv
from mpet_app.stepping import Cache
from mpet_app.study.accuracy.refinements import Refinement, in_time
from mpet_app.study.fitting import figures, progress, result
from mpet_app.study.fitting.least_squares import Objective
from mpet_app.study.fitting.measurements import read_measurements
from mpet_app.study.fitting.model import CaseModel
from mpet_app.study.fitting.parameters import overrides as overrides_of
from mpet_app.study.fitting.parameters import read_parameters
from mpet_app.study.fitting.restarts import best_optimum
from mpet_app.study.fitting.result import FitResult
from mpet_app.study.fitting.runs import Runs
from mpet_app.study.fitting.steps import StepCheck, check_steps
from mpet_app.study.fitting.template import CaseTemplate, Source
from mpet_app.study.fitting.uncertainty import Uncertainty, assess
from mpet_app.study.folder import folder_of, input_files, prepare

logger = logging.getLogger(__name__)

FILES = "fit.csv", "fit.json", "fitted.yaml", "fit.png"


def fit(case: Source, overrides: Sequence[str] = ()) -> FitResult:
    """Fit the keys in the case's `fit.parameters` to its `fit.data`. Call it on every MPI rank.

    Files are written only if the case has an `output.dir`.

    Args:
        case: A built-in case's name, a YAML file or a dict.
        overrides: Changes to the case, as on the command line.

    Raises:
        InputError: The case or its data are wrong.
        SolverError: The case cannot be solved at its own values.
    """
    with Cache() as cache:
        return Fitting(case, overrides, cache, MPI.COMM_WORLD, dated=False).run()


class Fitting:
    """Checks all input when it is made, and solves nothing until `run`. All is collective.

    With `dated`, a case that has no `output.dir` gets the folder that a run would.
    """

    def __init__(
        self, source: Source, overrides: Sequence[str], cache: Cache, comm: MPI.Comm, *, dated: bool
    ) -> None:
        with collectively(comm):
            self._template = CaseTemplate(source, overrides)
            parameters = read_parameters(self._template, bounded=True)
        self._comm, case = comm, self._template.case
        self._runs = runs = Runs(self._template, parameters, cache, comm)
        data = on_root(comm, lambda: read_measurements(case, runs.columns, runs.dim))
        assert case.fit is not None
        self.objective = objective = Objective(parameters, data, case.fit.loss)
        if len(objective.measured) < len(parameters):
            raise InputError(
                f"fit.data: there are fewer data ({len(objective.measured)}) than parameters "
                f"({len(parameters)}). Add readings, or vary fewer keys"
            )
        self._problem = progress.fingerprint(case, data)
        self._start = progress.Progress([p.start for p in parameters], objective.levels.tolist())
        self._folder: Path | None = None
        if dated or case.output.dir:
            self._folder, self._start = on_root(comm, self._find_folder)

    def run(self) -> FitResult:
        objective, case = self.objective, self._template.case
        values, objective.levels = np.array(self._start.values), np.array(self._start.levels)
        level, self._runs.count = self._start.refinement, self._start.runs
        refinements = [Refinement(case, "")]
        if level:
            refinements += self._refinements(self._model(case, values))
        check, warnings = StepCheck(0, values, np.zeros(len(values))), []
        while True:
            model, values, converged = self._minimise(refinements[level].case, values, level)
            if not level:
                best, rival = best_optimum(objective, model, values, cheap=not self._runs.large)
                if best is not values:
                    model, values, converged = self._minimise(case, best, level)
                if rival is not None:
                    other = " ".join(overrides_of(objective.parameters, rival))
                    warnings.append(f"Another optimum matches the data as well: {other}")
                refinements += self._refinements(model)
            uncertainty = assess(objective, model, values)
            if finer := refinements[level + 1 :]:
                check = self._check(model, uncertainty, values, finer)
            if not (finer and check.finer):
                break
            level, values = level + check.finer, check.values
            logger.info(
                "Finer steps move the optimum. Fitting with %s", refinements[level].overrides
            )
        warnings += [check.warning] if check.warning else []
        if not converged:
            warnings.append("The search has not converged. Fit fitted.yaml to go on from here.")
        return self._finish(model, values, uncertainty, check, refinements[level], warnings)

    def _model(self, case: Case, values: Array) -> CaseModel:
        return CaseModel(self._runs, self.objective.data, case, values)

    def _refinements(self, own: CaseModel) -> list[Refinement]:
        case = self._template.case
        adaptive = case.time.tolerance is not None
        return [] if case.time.is_steady else list(in_time(case, own.times, adaptive))

    def _minimise(self, case: Case, values: Array, level: int) -> tuple[CaseModel, Array, bool]:
        """Search twice if `case` chooses other steps or layers at the optimum than at first."""
        model = self._model(case, values)

        def improved(better: Array) -> None:
            self._note_progress(better, model.predict(better), level)

        improved(values)
        values, converged = self.objective.minimise(model, values, improved)
        again = self._model(case, values)
        if again.settings.differs_from(model.settings, self._comm):
            model = again
            values, converged = self.objective.minimise(model, values, improved)
        return model, values, converged

    def _check(
        self, model: CaseModel, uncertainty: Uncertainty, values: Array, finer: list[Refinement]
    ) -> StepCheck:
        def observe(near: Array, refinement: Refinement) -> Array:
            case = refinement.case.model_copy(update={"solver": model.settings.case.solver})
            return model.readings(self._runs.run(near, model.settings._replace(case=case)))

        predicted = model.predict(values)
        return check_steps(self.objective, uncertainty, values, predicted, finer, observe)

    def _note_progress(self, values: Array, predicted: Array, level: int) -> None:
        objective, folder, runs = self.objective, self._folder, self._runs.count
        if folder is not None:
            state = progress.Progress(values.tolist(), objective.levels.tolist(), level, runs)
            on_root(self._comm, lambda: progress.save(folder, self._problem, state))
        misfits = result.misfits(objective, predicted)
        worst = max(misfits[series.column] / series.spread for series in objective.data)
        texts = [p.text(value) for p, value in zip(objective.parameters, values, strict=True)]
        logger.info("Run %d: misfit %.3g%% at %s", runs, 100 * worst, ", ".join(texts))

    def _find_folder(self) -> tuple[Path, progress.Progress]:
        """The folder and the start: those of this same fit, if it was stopped before its end."""
        case = self._template.case
        folder = folder_of(case)
        earlier = [folder] if case.output.dir else sorted(folder.parent.glob("*"), reverse=True)
        if found := progress.find(earlier, self._problem):
            logger.info("Going on from run %d of the fit in %s.", found[1].runs, found[0])
        folder, start = found or (folder, self._start)
        return prepare(folder, FILES, input_files(case, self._template.file)), start

    def _finish(
        self,
        model: CaseModel,
        values: Array,
        uncertainty: Uncertainty,
        check: StepCheck,
        steps: Refinement,
        warnings: list[str],
    ) -> FitResult:
        objective, runs, predicted = self.objective, self._runs, model.predict(values)
        # What is left of the search counts as an error too, which shows for data with no noise.
        rest = objective.gauss_newton(values, predicted, uncertainty.jacobian, damping=0.5)[0]
        error = np.hypot(check.error, 2 * rest)
        parameters, combinations = result.estimates(
            objective.parameters, values, uncertainty, error
        )
        found = FitResult(
            parameters=parameters,
            combinations=combinations,
            misfit=result.misfits(objective, predicted),
            correlations=result.correlations(objective.parameters, uncertainty),
            runs=runs.count,
            failed_runs=runs.failed,
            steps=steps.overrides,
            warnings=[*result.warnings(objective, values, predicted, uncertainty), *warnings],
            overrides=overrides_of(objective.parameters, values),
            folder=self._folder,
        )
        for warning in found.warnings:
            logger.warning("%s", warning)
        if (folder := self._folder) is not None:

            def write() -> None:
                write_csv(folder / "fit.csv", found.rows())
                write_text(folder / "fit.json", [json.dumps(found.document(), indent=2), "\n"])
                fitted = self._template.to_yaml(found.overrides, steps.case.time)
                write_text(folder / "fitted.yaml", [fitted])
                figures.fit(objective, values, predicted, uncertainty, folder / "fit.png")
                progress.remove(folder)

            on_root(self._comm, write)
        return found
