"""Finding out what the hosts and the network between them offer."""
