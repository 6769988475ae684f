"""Running inside a Slurm allocation: what was granted, and going on after a requeue."""
