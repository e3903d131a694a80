"""The iteration, when it changes course or ends, and what it reports."""
