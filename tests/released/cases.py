"""What is asked of both the release and today's code. write_data.py records the release's answers."""

import inspect
import operator
import re

import numpy as np

import tieline
import tieline.pandapower
from released.support import cli, read_inputs

DEPLOYMENTS = {
    "coordinator": ("ac", ""),
    "coordinator-lcc": ("acdc", ""),
    "tree-track": ("acdc", "--coupling tree --method track"),
    "admm": ("ac", "--coupling admm"),
}
"""By name, the grid and the options of `tieline split`."""

RESULT_FOLDERS = {
    "single": ("estimate acdc.json acdc-bad.csv", 0),
    "series": ("estimate ac.json ac-series.csv --method track --no-report", 0),
    "partial": ("estimate ac.json ac-gap.csv --no-report", 3),
    "failed": ("estimate ac.json ac-bad.csv --max-iterations 1 --no-report", 1),
    "convex": ("estimate ac.json ac-bad.csv --method socp --no-report", 0),
    "learned": ("estimate ac.json ac-thin.csv --injections model.npz --no-report", 0),
}
"""By name, the command that writes it from among the inputs, and its exit code."""

SIMULATIONS = {
    "acdc-bad.csv": "simulate acdc.json --pmu 0.4 --bad 0.02 --seed 1",
    "ac-bad.csv": "simulate ac.json --bad 0.03 --seed 1",
    "ac-series.csv": "simulate ac.json --scans 3 --fluctuation 0.002 --event gross-error@2",
    "acdc-series.csv": "simulate acdc.json --scans 3 --fluctuation 0.002 --event gross-error@2",
    "acdc-long.csv": "simulate acdc.json --scans 8 --fluctuation 0.002 --event load-step@4 --event gross-error@6",
}

COUPLINGS = {
    "robust": ("coordinator", "tree", "admm"),
    "wls": ("coordinator", "tree", "admm"),
    "bilinear": ("coordinator", "tree", "admm"),
    "exponential": ("coordinator", "tree", "admm"),
    "socp": ("admm",),
    "linear-wlav": ("tree", "admm"),
    "track": ("coordinator", "tree"),
}
ESTIMATES = [(method, coupling) for method, offered in COUPLINGS.items() for coupling in ("one-area", *offered)]


def answer(method, coupling):
    """The estimate of the AC/DC grid from readings of which one is wrong."""
    readings = "bad"
    if method == "track":
        # The process noise shows only from the fourth scan on, and so many make each area's process compile its loops.
        readings = "long" if coupling == "one-area" else "series"
    grid, scan = read_inputs("acdc", readings)
    if coupling == "one-area":
        result = tieline.estimate(grid, scan, method=method)
    else:
        result = tieline.estimate(grid, scan, areas="grid", method=method, coupling=coupling)
    return {
        "status": result.status,
        "vm": result.vm.tolist(),
        "va": result.va.tolist(),
        "dc_vm": result.dc_buses.vm_pu.tolist(),
        "bad": result.measurements.query("status == 'bad'").id.tolist(),
    }


# The Python interface

CALLABLES = (
    "read_grid",
    "write_grid",
    "read_measurements",
    "estimate",
    "write_results",
    "Estimator",
    "Estimator.estimate",
    "Estimator.close",
    "Measurements.with_values",
    "Measurements.at",
    "Measurements.take",
    "Measurements.followed_by",
    "Measurements.scans",
    "Measurements.columns",
    "pandapower.estimate",
)

GRID_COLUMNS = {
    "buses": "id base_kv area in_service reference vm_pu va_degree shunt",
    "branches": "id from_bus to_bus impedance ratio shift_degree in_service from_closed to_closed",
    "loads": "bus p_mw q_mvar in_service",
    "generators": "bus p_mw q_mvar vm_pu in_service",
    "converters": "id bus dc_bus in_service dc_control ac_control p_mw q_mvar",
    "links": "id rectifier_bus inverter_bus in_service r_pu",
}


def signature_of(name):
    return inspect.signature(operator.attrgetter(name)(tieline))


def parameters(name):
    """A callable's named parameters: those that may be given by position, all of them, and the required ones."""
    every = signature_of(name).parameters.values()
    named = [one for one in every if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)]
    return {
        "positional": [one.name for one in named if one.kind != one.KEYWORD_ONLY],
        "keywords": [one.name for one in named],
        "required": [one.name for one in named if one.default is one.empty],
    }


def ancestors(name):
    """The public errors that catch this one."""
    error = getattr(tieline, name)
    return [other for other in error_names() if issubclass(error, getattr(tieline, other))]


def error_names():
    return [name for name in tieline.__all__ if name.endswith("Error")]


def attributes():
    """What a program reads from a grid and from its measurements, each as a text that is easy to compare."""
    grid, scan = read_inputs("acdc", "bad")
    found = {}
    for name in ("name", "base_mva", "credit", "has_dc", "has_phases", "readings"):
        found[f"grid.{name}"] = getattr(grid, name)
    for table, columns in GRID_COLUMNS.items():
        found[f"len(grid.{table})"] = len(getattr(grid, table))
        for column in columns.split():
            found[f"grid.{table}.{column}"] = getattr(getattr(grid, table), column)
    for name in ("values", "sigmas", "time", "readings.id", "grid.name"):
        found[f"scan.{name}"] = operator.attrgetter(name)(scan)
    for column, values in scan.columns().items():
        found[f"scan.columns()[{column}]"] = values
    return {name: str(np.asarray(value).tolist()) for name, value in found.items()}


def pandapower_net():
    """Three busbars and a transformer, with readings in pandapower's signs."""
    import pandapower as pp

    net = pp.create_empty_network()
    for kv in (110, 20, 20):
        pp.create_bus(net, kv)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    pp.create_line(net, 1, 2, 3.0, "NA2XS2Y 1x240 RM/25 12/20 kV")
    pp.create_load(net, 2, 4.0, 1.0)
    pp.create_measurement(net, "v", "bus", 1.02, 0.004, 0)
    pp.create_measurement(net, "v", "bus", 1.01, 0.004, 2)
    pp.create_measurement(net, "p", "bus", 4.02, 0.05, 2)
    pp.create_measurement(net, "q", "bus", 0.97, 0.05, 2)
    pp.create_measurement(net, "p", "line", 4.01, 0.05, 0, side="from")
    pp.create_measurement(net, "q", "line", 0.92, 0.05, 0, side="from")
    pp.create_measurement(net, "p", "trafo", 4.05, 0.05, 0, side="hv")
    pp.create_measurement(net, "q", "trafo", 1.0, 0.05, 0, side="hv")
    return net


def pandapower_tables(net):
    """The tables that an estimate has filled."""
    names = [name for name in net if name.startswith("res_") and name.endswith("_est")]
    return {name: net[name].to_dict("list") for name in names if len(net[name])}


# The command line

COMMANDS = ("", "demo", "estimate", "simulate", "convert", "learn", "split", "agent", "coordinator", "status")
COMMANDS += ("study", "bench")


def usage(command):
    """From a command's help: whether each argument is required, and what each flag takes."""
    text = cli(f"{command} --help")
    arguments = []
    flags = {}
    section = ""
    # An entry starts in the third column, and goes on over the lines that are indented further.
    for entry in re.split(r"\n(?= {0,2}\S)", text):
        if not entry.startswith(" "):
            section = entry.strip()
            continue
        required = "required]" in entry
        if section == "Arguments:":
            arguments.append({"required": required})
        elif section == "Options:":
            words = re.split(r" {2,}|\n", entry.strip())[0].replace(",", " ").split()
            takes_value = not words[-1].startswith("-")
            for word in words:
                if word.startswith("--"):
                    flags[word] = {"takes_value": takes_value, "required": required}
    return {"arguments": arguments, "flags": flags}
