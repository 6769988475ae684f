"""Users' own models, written for DGL or PyG."""
