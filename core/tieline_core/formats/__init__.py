"""Readers and writers of files, with a folder for each format. `grid_file.py` holds the table of grid formats."""
