"""The iteration, its controller and recoveries, and what it reports."""
