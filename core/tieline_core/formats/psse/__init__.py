"""PSS/E RAW files of versions 33 to 35.

`lines` names the fields of each kind of line, `records` groups a file's lines into sections and records, and `reader`
turns the records into a grid, with the help of `transformers`, `dc_lines` and `substations`. Names in capitals, such as
BASKV, are those of PSS/E's manual.
"""
