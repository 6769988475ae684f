"""The steps that `launch.py` strings together."""
