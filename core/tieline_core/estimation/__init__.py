"""The steps that methods are made of: observability, the start, Gauss-Newton, bad data and error bars."""
