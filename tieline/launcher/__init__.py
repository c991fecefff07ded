"""Local runs: a process for each area on this host. Internal."""
