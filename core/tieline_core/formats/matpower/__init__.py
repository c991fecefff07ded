"""MATPOWER case files, with MatACDC's tables for DC grids.

A case is a MATLAB function, but it is never run. `statements` splits its text, `matlab` and `expressions` evaluate the
statements that cases use, and `reader` and `dc_grids` turn the resulting tables into a grid.
"""
