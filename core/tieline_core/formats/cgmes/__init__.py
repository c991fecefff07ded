"""One operator's model in CGMES, XIIDM, UCTE or rawx, read through pypowsybl. docs/cgmes.md says what is read.

`unpacking` gathers the files within the size limits, and `importing` has pypowsybl turn them into its tables, which
are in kV, ohms and siemens. Those tables lack some of what CGMES says, so `cim_facts` reads that from the files.
`nodes`, `branches`, `transformers` and `injections` then fill a `Model` in per unit, `solved_state` makes a scan of the
state that the files store, and `reader` puts it all together.
"""
