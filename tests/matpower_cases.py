"""A small MATPOWER case of two areas, and the tables that the dialects add to it."""

import numpy as np

import tieline
from helpers import distance, run

AC = """function mpc = ours
mpc.baseMVA = 100;
mpc.bus = [
 1 3  0  0 0 0 1 1 0 150 1 1.1 0.9;
 2 1 20  5 0 0 1 1 0 150 1 1.1 0.9;
 3 1 45 10 0 0 2 1 0 150 1 1.1 0.9;
 4 1 30  8 0 0 2 1 0 150 1 1.1 0.9;
];
mpc.gen = [1 0 0 300 -300 1.03 100 1 500 0];
mpc.branch = [
 1 2 0.004 0.03 0.02 0 0 0 0 0 1 -360 360;
 3 4 0.006 0.04 0.01 0 0 0 0 0 1 -360 360;
 1 4 0.008 0.06 0.03 0 0 0 0 0 1 -360 360;
];
"""
NEXT_LINE = AC.count("\n") + 1
CONVERTER = {
    "busdc_i": 1, "busac_i": 2, "type_dc": 1, "type_ac": 1, "P_g": 0, "Q_g": 0, "islcc": 0, "Vtar": 1,
    "rtf": 0.002, "xtf": 0.08, "transformer": 1, "tm": 1, "bf": 0, "filter": 0, "rc": 0, "xc": 0.04, "reactor": 1,
    "basekVac": 150, "Vmmax": 1.1, "Vmmin": 0.9, "Imax": 2, "status": 1, "LossA": 0.3, "LossB": 0.4, "LossCrec": 1,
    "LossCinv": 1, "droop": 0.004, "Pdcset": 0, "Vdcset": 1, "dVdcset": 0, "Pacmax": 80, "Pacmin": -80,
    "Qacmax": 40, "Qacmin": -40,
}  # fmt: skip
HOLDING = {"type_dc": 2}
GIVING = {"busdc_i": 2, "busac_i": 3, "P_g": 25}


def table(name, rows, heading=""):
    body = "".join(f" {' '.join(map(str, row))};\n" for row in rows)
    return (f"%column_names% {heading}\n" if heading else "") + f"mpc.{name} = [\n{body}];\n"


def hybrid(converters=(HOLDING, GIVING), lines=((1, 3, 0.03, 1), (3, 2, 0.05, 1)), loads=(0, 0, 0)):
    """Converters are changes to `CONVERTER`, lines are (from, to, r, status), and each DC bus has a load."""
    rows = [CONVERTER | changes for changes in converters]
    return (
        AC
        + table("busdc", [(bus, 1, load, 1, 200, 1.1, 0.9, 0) for bus, load in enumerate(loads, 1)])
        + table("convdc", [row.values() for row in rows], " ".join(rows[0]))
        + table("branchdc", [(a, b, r, 0, 0, 90, 90, 90, status) for a, b, r, status in lines])
    )


def read(folder, text):
    (folder / "c.m").write_text(text)
    return tieline.read_grid(folder / "c.m")


def recovered_truth(grid):
    """The power flow, once exact readings have given it back in one area and in the file's areas."""
    scan, truth = tieline.simulate(grid, noise=False)
    for areas in (1, "grid"):
        result = run(grid, scan, areas)
        assert distance(result, truth) < 1e-7
        assert result.summary["rejected"] == []
    return truth


def same_tables(grid, other):
    for name in ("buses", "branches", "loads", "generators", "converters", "links"):
        for column, values in getattr(grid, name).columns().items():
            np.testing.assert_array_equal(values, getattr(getattr(other, name), column), f"{name}.{column}")
    return grid.base_mva == other.base_mva
