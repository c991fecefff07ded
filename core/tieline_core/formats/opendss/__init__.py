"""OpenDSS scripts.

`script` feeds a file to the OpenDSS engine, with the help of `syntax`. `circuit` solves it and takes out its elements.
`elements` brings those into a form that the grid model can hold, and `reader` builds the grid from them. `network`
makes its branches and shunts, with `per_unit`, `pairing`, `sections` and `grounding`.
"""
