"""The agent: what runs on each host, at the far end of its SSH connection."""
