"""pandapower's nets, in memory or as JSON.

`json_file` opens a file, `validation` checks a net, and `reader` builds the grid from `branches` and `injections`.
`readings` takes `net.measurement`, and `results` writes an estimate back. `tables` holds what they share.
"""
