#!/bin/sh
# pip install during the build. Wheels in docker/wheels make it work with no network.
set -eu
if ls /wheels/*.whl >/dev/null 2>&1; then
    set -- --no-index --find-links /wheels "$@"
fi
exec /opt/dgtp/bin/pip install --no-cache-dir --constraint constraints.txt "$@"
