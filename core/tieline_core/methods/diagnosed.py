"""Any method, with a diagnosis after each scan that gives cause for one. `estimation.diagnosis` has the steps.

A method that can follow a corrected model is built anew on it, and estimates the scan again. It then stays on that
model, so a later scan that agrees costs nothing more. Any other method only has its local misfits marked.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tieline_core.arrays import Bools, Floats
from tieline_core.couplings.interface import Exchange
from tieline_core.errors import EstimationError
from tieline_core.estimation.diagnosis import remembering
from tieline_core.estimation.diagnosis.examination import examine
from tieline_core.estimation.diagnosis.explanations import Explanation, corrected
from tieline_core.estimation.diagnosis.findings import Findings, enter_in, findings_at, spread_of_numbers
from tieline_core.estimation.diagnosis.misfit import suspect_buses
from tieline_core.estimation.diagnosis.missing_loads import MOST_MISSING_LOADS, missing_load, set_free
from tieline_core.estimation.diagnosis.search import Verdict, search
from tieline_core.estimation.diagnosis.tested_fit import TestedFit
from tieline_core.estimation.diagnosis.trials import Trials
from tieline_core.estimation.outcome import Outcome, passes_chi_square
from tieline_core.estimation.plain_faults import KnownFaults
from tieline_core.estimation.solver import Solver
from tieline_core.grid.part import Part
from tieline_core.grid.switching import SwitchingState
from tieline_core.measurements.meters import Meters
from tieline_core.measurements.scan import Scan
from tieline_core.methods.building import build_method, build_solver
from tieline_core.methods.interface import Method
from tieline_core.methods.options import Options
from tieline_core.methods.table import Diagnosis

Configure = Callable[[SwitchingState, Scan], Awaitable[tuple[Part, Exchange]]]
"""Processes the topology of a switching state with the other areas, and gives the part and its exchange."""

_TRIAL = "trial"
"""The name of the trials' linear system, so that the method's own stays as it is at the coordinator."""


def diagnosed_method(part: Part, meters: Meters, exchange: Exchange, options: Options, configure: Configure) -> Method:
    """The method that the options name, with as much diagnosis as they ask for."""
    if options.model_errors == "ignore":
        return build_method(part, meters, exchange, options)
    if options.entry.diagnosis.corrects:
        return Correcting(part, meters, exchange, options, configure)
    return MarkingMisfits(build_method(part, meters, exchange, options), options)


class MarkingMisfits(Method):
    """A method whose local misfits are marked as suspect."""

    def __init__(self, method: Method, options: Options) -> None:
        self.method = method
        self.solver = method.solver
        self._shows_misfit_in_objective = options.entry.diagnosis is Diagnosis.RESIDUALS

    async def estimate(self, scan: Scan) -> Outcome:
        """The method's estimate. Without error bars, one that passes the chi-square test costs no further round."""
        self.solver.last_test = None
        outcome = await self.method.estimate(scan)
        await self._add_ties(scan, outcome)
        if self._shows_misfit_in_objective and not self.solver.settings.uncertainty and passes_chi_square(outcome):
            return outcome
        suspect = await suspect_buses(self.solver, outcome)
        if len(outcome.suspect):
            suspect = suspect | outcome.suspect
        return replace(outcome, suspect=suspect) if suspect.any() else outcome

    async def _add_ties(self, scan: Scan, outcome: Outcome) -> None:
        """If the method has fallen back on the residual test, name the readings that tie, and widen the error bars."""
        test = self.solver.last_test
        if test is not None and await self.solver.in_any_area(bool(test.rejected.any())):
            examination = await examine(TestedFit(self.solver, scan, test))
            enter_in(outcome, await findings_at(examination, self.solver.original_part), ())

    def memory(self) -> dict[str, Floats]:
        """The method's."""
        return self.method.memory()

    def recall(self, memory: dict[str, Floats]) -> None:
        """Go on from an earlier `memory`."""
        self.method.recall(memory)


class _Attempt(NamedTuple):
    """What the method made of a scan: an outcome, or an error."""

    outcome: Outcome | None
    error: EstimationError | None


@dataclass(frozen=True)
class _Model:
    """The model that the method is built on."""

    explanations: tuple[Explanation, ...]
    spread: Floats
    """By bus and half: what the explanations' numbers add to the variances."""

    @property
    def lasting(self) -> tuple[Explanation, ...]:
        """Those that are remembered. One that has a rival is weighed anew in each scan."""
        return tuple(one for one in self.explanations if one.is_certain)


class Correcting(Method):
    """A method that is built anew on a corrected model when the readings call for that. `given` is the told one."""

    def __init__(self, given: Part, meters: Meters, exchange: Exchange, options: Options, configure: Configure) -> None:
        self._given = given
        self._meters = meters
        self._options = options
        self._configure = configure
        self._model = _Model((), np.zeros((len(given.own), 2)))
        self._recalled: dict[str, Floats] | None = {}
        """The memory to go on from, until the first scan."""
        self._missing_loads: list[Bools] = []
        """For each that this scan has shown in some area: its bus, if that is this area's."""
        self._standing: Findings | None = None
        """The ties of the last diagnosis, while their meters stay wrong."""
        self._take_up(build_method(given, meters, exchange, options))

    def memory(self) -> dict[str, Floats]:
        """The method's, and the corrections."""
        if self._recalled:
            return self._recalled
        return self.method.memory() | remembering.as_memory(self._model.lasting, self._model.spread)

    def recall(self, memory: dict[str, Floats]) -> None:
        """Go on from an earlier `memory`. The areas agree on its corrections in the next scan."""
        self._recalled = memory
        self.method.recall(memory)

    async def estimate(self, scan: Scan) -> Outcome:
        """The estimate on the model that accounts best for the scan."""
        await self._go_on_with_lasting_corrections(scan)
        before = None
        if self._options.entry.diagnosis is Diagnosis.STATIC_FIT:
            before = {name: array.copy() for name, array in self.method.memory().items()}
        attempt = await self._attempt(scan)
        test = self.solver.last_test
        outcome = attempt.outcome
        if outcome is None or outcome.doubt or (test is not None and test.calls_for_diagnosis):
            return await self._diagnose(scan, attempt, before)
        return self._reported(outcome, None) if self._model.explanations or self._standing else outcome

    async def _go_on_with_lasting_corrections(self, scan: Scan) -> None:
        memory = self._recalled
        self._recalled = None
        if memory is not None:
            self.solver.exchange.enter("diagnosis")
            lasting = await remembering.recalled(memory, self._given.configuration.switching, self.solver.exchange)
            if lasting:
                spread = memory.get(remembering.PREFIX + "spread", self._model.spread)
                await self._rebuild(_Model(lasting, spread), scan, memory)
        elif self._missing_loads or len(self._model.lasting) < len(self._model.explanations):
            self._missing_loads = []
            await self._rebuild(replace(self._model, explanations=self._model.lasting), scan, self.method.memory())

    async def _attempt(self, scan: Scan) -> _Attempt:
        self.solver.last_test = None
        try:
            return _Attempt(await self.method.estimate(scan), None)
        except EstimationError as error:
            return _Attempt(None, error)

    async def _diagnose(self, scan: Scan, attempt: _Attempt, before: dict[str, Floats] | None) -> Outcome:
        """Search for a better model, and report. Where that leads nowhere, the method's own error stands."""
        remembered = self._model
        trials = Trials(self._given, scan, lambda state: self._trial_solver(state, scan))
        try:
            examination = await examine(await self._tested_fit(scan, attempt, trials))
            buses = missing_load(examination)
            if buses is not None and len(self._missing_loads) < MOST_MISSING_LOADS:
                self._missing_loads.append(buses)
                await self._rebuild(remembered, scan, before or self.method.memory())
                return await self._diagnose(scan, await self._attempt(scan), before)
            findings = await findings_at(examination, self._given)
            verdict = await search(trials, examination, remembered.explanations)
        except EstimationError:
            if attempt.outcome is None:
                raise attempt.error from None  # type: ignore[misc]
            return self._reported(attempt.outcome, None)
        if verdict.last is not None and (self._options.model_errors == "correct" or not verdict.explanations):
            memory = before or self.method.memory()
            outcome = await self._on_corrected_model(scan, verdict, trials, memory, had_failed=attempt.outcome is None)
            if outcome is not None:
                return outcome
            await self._rebuild(remembered, scan, memory)
            attempt = await self._attempt(scan)
        if attempt.outcome is None:
            raise attempt.error  # type: ignore[misc]
        self._add_uncorrected(findings, verdict)
        return self._reported(attempt.outcome, findings)

    async def _on_corrected_model(
        self, scan: Scan, verdict: Verdict, trials: Trials, memory: dict[str, Floats], had_failed: bool
    ) -> Outcome | None:
        """The method's outcome with the verdict's explanations, or None if they do not help it to one."""
        await self._rebuild(replace(self._model, explanations=verdict.explanations), scan, memory)
        self.solver.presumed_bad = verdict.last.rejected if verdict.last else None
        attempt = await self._attempt(scan)
        if attempt.outcome is None:
            return None
        try:
            examination = await examine(await self._tested_fit(scan, attempt, trials))
            findings = await findings_at(examination, self._given)
            spread = await spread_of_numbers(examination, verdict.explanations)
        except EstimationError:
            return None
        suspect = findings.suspect
        own = [suspect.any(), *(suspect[one.buses(self._given)].any() for one in verdict.explanations)]
        any_suspect, *leave_misfit = (await self.solver.exchange.total(maxima=np.array(own, dtype=float))).maxima
        # Wrong units or sigmas must not be patched into an estimate, one branch at a time.
        if had_failed and any_suspect:
            return None
        by_explanation = zip(verdict.explanations, leave_misfit, strict=True)
        explanations = [replace(one, is_certain=one.is_certain and not leaves) for one, leaves in by_explanation]
        self._model = _Model(tuple(explanations), spread)
        for rival in verdict.rivals:
            findings.add_rival(rival)
        return self._reported(attempt.outcome, findings)

    def _add_uncorrected(self, findings: Findings, verdict: Verdict) -> None:
        """List all of a verdict as possible. What it would have corrected is suspect."""
        for rival in verdict.rivals:
            findings.add_rival(rival)
        if verdict.last is None:
            return
        findings.can_be_repeated = False
        findings.widen(verdict.last.spread_about(verdict.first))
        known = {one.tag for one in self._model.explanations}
        for explanation in verdict.explanations:
            if explanation.tag not in known:
                findings.possible.append(explanation)
                findings.suspect_around(explanation, self._given)

    async def _tested_fit(self, scan: Scan, attempt: _Attempt, trials: Trials) -> TestedFit:
        """The method's own fit if it is that of the residual test, and otherwise a new one."""
        test = self.solver.last_test
        if attempt.outcome is not None and test is not None and self._options.entry.diagnosis is Diagnosis.OWN_FIT:
            return TestedFit(self.solver, scan, test)
        return await trials.fit(self._model.explanations)

    def _reported(self, outcome: Outcome, findings: Findings | None) -> Outcome:
        """The outcome with these findings, or else with those that still stand."""
        test = self.solver.last_test
        if findings is not None and test is not None:
            self._note_known_faults(test.faults, findings)
        findings = findings or self._standing or Findings.none(len(self._given.own))
        findings = replace(findings, spread=findings.spread + self._model.spread)
        findings = replace(findings, suspect=np.any([findings.suspect, *self._missing_loads], axis=0))
        enter_in(outcome, findings, self._model.explanations)
        switched = [one.changes.row for one in self._model.explanations if one.hypothesis.is_of_status]
        if switched:
            self.method.note_wrong_statuses(outcome, self._given.grid.branches.id[np.concatenate(switched)])
        return outcome

    def _note_known_faults(self, faults: Bools, findings: Findings) -> None:
        """Spare later scans a diagnosis of the same wrong meters."""
        tied = np.unique(np.concatenate([np.empty(0, dtype=np.int64), *findings.tied]))
        self._standing = findings if findings.can_be_repeated and findings.tied else None
        self.solver.known_faults = KnownFaults.none(len(faults))
        if findings.can_be_repeated:
            self.solver.known_faults = KnownFaults(faults, tied, self.solver.gauss_newton.residuals[tied])

    async def _rebuild(self, model: _Model, scan: Scan, memory: dict[str, Floats]) -> None:
        state = corrected(self._given.configuration.switching, model.explanations)
        part, exchange = await self._configure(state, scan)
        self._take_up(build_method(part, self._meters, exchange, self._options))
        self.method.recall(memory)
        self._model = model if model.explanations else _Model((), np.zeros_like(model.spread))

    def _take_up(self, method: Method) -> None:
        self.method = method
        self.solver = method.solver
        self.solver.known_faults = KnownFaults.none(len(self._meters))
        self._standing = None
        for buses in self._missing_loads:
            set_free(self.solver, buses)

    async def _trial_solver(self, state: SwitchingState, scan: Scan) -> Solver:
        part, exchange = await self._configure(state, scan)
        solver = build_solver(part, self._meters, exchange, self._options)
        solver.system_name = _TRIAL
        for buses in self._missing_loads:
            set_free(solver, buses)
        return solver
