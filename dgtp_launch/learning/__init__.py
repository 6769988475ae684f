"""What is learned, and how. No sockets and no processes."""
