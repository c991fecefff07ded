"""The commands, in a file for each group. `common` and `flags` hold what several of them share."""
