"""The command that puts dgtp-launch on the hosts."""
