"""Running a method as one party among several, with no I/O."""
