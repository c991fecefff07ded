"""A filter over a series of scans, `track`, and the static estimators that its paper compares with."""
