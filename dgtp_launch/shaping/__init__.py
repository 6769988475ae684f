"""OES rates into the kernel, through tc or socket pacing."""
