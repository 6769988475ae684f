#!/bin/sh
# Waits for the hosts, then trains on them: launcher.sh HOST...
set -euf

mkdir -p /cluster
cd /cluster
[ -e key ] || ssh-keygen -q -t ed25519 -N '' -f key
cp key.pub /shared/launcher.pub
printf '%s\n' 'IdentityFile /cluster/key' 'StrictHostKeyChecking yes' 'BatchMode yes' \
    'UserKnownHostsFile /shared/%n.known' >ssh_config

: >hosts.txt
for host in "$@"; do
    deadline=$(($(date +%s) + 60))
    until ssh -F ssh_config -o ConnectTimeout=3 -- "$host" true 2>ssh.log; do
        if [ "$(date +%s)" -ge "$deadline" ]; then
            echo "$host did not accept SSH within a minute; its own log says why. $(cat ssh.log)" >&2
            exit 1
        fi
        sleep 0.5
    done
    cat "/shared/$host.host" >>hosts.txt
done

cd /runs
out=compose-$(date +%Y%m%d-%H%M%S)
# DGTP_FLAGS is split into words and never evaluated.
dgtp-launch --hosts /cluster/hosts.txt --ssh-config /cluster/ssh_config --out "$out" ${DGTP_FLAGS:-} &
launcher=$!
# Stopping the container reaches only this shell, and the launcher should save a checkpoint.
trap 'kill -TERM "$launcher"; wait "$launcher" || true' INT TERM
status=0
wait "$launcher" || status=$?
[ ! -d "$out" ] || chown -R --reference=/runs "$out"
exit "$status"
