"""What earlier releases cached is found here, under the names that they gave it."""
