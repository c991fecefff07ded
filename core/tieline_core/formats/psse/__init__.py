"""PSS/E RAW files of versions 29 to 35.

`fields` splits a line, `lines` names the fields of each kind of line, and `sections` gives each version's order of
sections. `versions` settles which version a file has, and `records` groups its lines into records. `reader` turns those
into a grid, with the help of `transformers`, `switched_shunts`, `dc_lines` and `substations`. Names in capitals, such
as BASKV, are those of PSS/E's manual.
"""
