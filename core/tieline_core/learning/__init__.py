"""Learning injections from smart-meter history, after Huang, Zhao, Wei, Pau and Sun.

`history` tabulates the smart meters' readings. `training` samples injections like them, has `trials` work out what the
SCADA meters would read, and fits a `regression` from those readings back to the injections. `prediction` applies it
to live scans.
"""
