"""What a solve leaves behind: states, results, their history and checkpoints."""
