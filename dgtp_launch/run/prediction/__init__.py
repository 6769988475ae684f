"""Using a finished run's model: `dgtp-launch predict`."""
