"""MATPOWER cases, with the tables that MatACDC and PowerModelsACDC add.

A `.m` case is a MATLAB function, but it is never run. `statements` splits its text, and `matlab`, `spelt_tables` and
`expressions` evaluate the statements that cases use. `mat_file` loads a saved case instead. Both give `variables`,
which `reader` turns into a grid. `unread` then accounts for every table that was left over.
"""
