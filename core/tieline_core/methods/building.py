"""From a part and its meters to the method that estimates them."""

from __future__ import annotations

from tieline_core.arrays import Ints
from tieline_core.couplings.interface import Exchange
from tieline_core.estimation.solver import Solver
from tieline_core.grid.part import Part
from tieline_core.measurements.meters import Meters
from tieline_core.methods.interface import Method
from tieline_core.methods.merged import OnMergedNodes
from tieline_core.methods.options import Options
from tieline_core.model.merging import merge_nodes


def build_method(part: Part, meters: Meters, exchange: Exchange, options: Options, kept: Ints | None = None) -> Method:
    """The method that the options name, on merged nodes where that pays. No message is sent.

    The branches in `kept` are not merged away.
    """
    settings = options.settings
    merging = merge_nodes(part, meters, settings.zero_injection == "auto", kept)
    method = options.entry.build(Solver(part, meters, exchange, settings, merging), options.own)
    return method if merging is None else OnMergedNodes(method, merging)
