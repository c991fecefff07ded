"""The bodies of the messages that parties exchange during a scan, as typed records.

On the wire a body is a plain map. Each record here writes that map, and reads it back with every field checked.
`tree` has the kinds that go up the tree of parties and are answered, `direct` those that pass between two parties,
and `kinds` the table of them all. The core imports these modules, so they need nothing but NumPy.
"""
