"""The `trsqp-pinn` command: its options, and what it prints."""
