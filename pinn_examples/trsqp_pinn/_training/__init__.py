"""Training one network: its phases, its checkpoints and when it ends."""
