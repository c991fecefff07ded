"""From a part and its meters to the method that estimates them."""

from __future__ import annotations

from dataclasses import replace

from tieline_core.couplings.interface import Exchange
from tieline_core.estimation.solver import Solver
from tieline_core.grid.part import Part
from tieline_core.measurements.meters import Meters
from tieline_core.methods.interface import Method
from tieline_core.methods.merged import OnMergedNodes
from tieline_core.methods.options import Options
from tieline_core.model.merging import merge_nodes


def build_solver(part: Part, meters: Meters, exchange: Exchange, options: Options) -> Solver:
    """A solver for a part, on merged nodes where that pays. No message is sent."""
    settings = replace(options.settings, uncertainty=options.settings.uncertainty and options.entry.has_error_bars)
    return Solver(part, meters, exchange, settings, merge_nodes(part, meters, settings.zero_injection == "auto"))


def build_method(part: Part, meters: Meters, exchange: Exchange, options: Options) -> Method:
    """The method that the options name. No message is sent."""
    solver = build_solver(part, meters, exchange, options)
    method = options.entry.build(solver, options.own)
    return method if solver.merging is None else OnMergedNodes(method, solver.merging)
