"""pandapower's nets, in memory or as JSON.

`json_file` opens a file, `validation` checks a net, and `reader` builds the grid from `branches` and `injections`.
`readings` takes `net.measurement`, and `results` writes an estimate back. `tables` holds what they share.
`releases` says which pandapower they work with. `arguments`, `zero_injections` and `user_warnings` serve
`tieline.pandapower`, which stands in for pandapower's estimator.
"""
