"""Limits far above real use, so that absurd input is refused at once."""

MAX_HOSTS = 1024
MAX_TASKS = 16384
MAX_TEXT_FILE_BYTES = 1 << 20
MAX_YAML_DEPTH = 20
MAX_YAML_VALUES = 100_000
