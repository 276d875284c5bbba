"""Long statistical checks, and speed and memory as ratios within one run."""
