#!/bin/sh
# Starts one host: host.sh NAME MBIT_PER_SECOND
set -eu
name=$1 mbit=$2

# The address moves to lan0, behind a small switch that limits both directions. That leaves lan0's own
# qdisc to dgtp-launch, and the link stays slow with --shaping off.
address=$(ip -4 -brief address show eth0 | awk '{print $3}')
ip address flush dev eth0
ip link add switch0 up arp off type bridge
ip link add port0 up master switch0 type veth peer lan0
ip link set eth0 master switch0
ip address add "$address" dev lan0
ip link set lan0 up
for device in eth0 port0; do
    tc qdisc add dev "$device" root tbf rate "${mbit}mbit" burst "$((mbit * 1250))" latency 100ms
done

[ -e /etc/ssh/host_key ] || ssh-keygen -q -t ed25519 -N '' -f /etc/ssh/host_key
echo "$name python=/opt/dgtp/bin/python bw=${mbit}mbit" >"/shared/$name.host"
echo "$name $(cat /etc/ssh/host_key.pub)" >"/shared/$name.known"
mkdir -p /run/sshd
exec /usr/sbin/sshd -D -e -f /dev/null -h /etc/ssh/host_key -o LogLevel=ERROR \
    -o AuthorizedKeysFile=/shared/launcher.pub -o PasswordAuthentication=no -o KbdInteractiveAuthentication=no
