"""What is trained, where it lives outside the workers: learned embeddings, and snapshots."""
