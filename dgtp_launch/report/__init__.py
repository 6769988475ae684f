"""What a run leaves behind: checkpoints, metrics, summary, trace and report."""
