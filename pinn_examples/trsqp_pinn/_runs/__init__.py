"""One run of a named problem, and the directory that holds its results."""
