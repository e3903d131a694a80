"""The experiments of Cheng and Na (2024): their runs, the workers for them, and the report."""
