"""State, the pmapped step, the loop of phases, checkpoints and several hosts."""
