"""Running legs, and keeping what they report."""
