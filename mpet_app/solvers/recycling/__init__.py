"""What lets the default solver reuse its sweeps from step to step."""
