"""Reports as single HTML files that need no network.

`run_report` is for an estimate, and `findings_report` for a study or a benchmark. Both are put together from the text
of `page`, the plots of `charts` and the grid of `drawing`.
"""
