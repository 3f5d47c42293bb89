#!/bin/bash
# Makes the captures in this folder: `make.sh [CASE...]`, as root. Each case gets three network namespaces of its own,
# a client (10.77.1.2, fd77:1::2), a router and a server (10.77.2.2, fd77:2::2), and is captured at both ends.
set -eu
cd "$(dirname "$0")"

at() { ip netns exec "$lab-$1" "${@:2}"; }
forward() { at router iptables -A FORWARD -p tcp "$@"; }
to_server() { forward --dport "$PORT" "$@"; }
to_client() { forward --sport "$PORT" "$@"; }
lose() { forward -m statistic --mode random --probability "$1" -j DROP; }
# The router takes only smaller packets towards network 1, the client's, or 2.
narrow() {
  at router ip route replace "10.77.$1.0/24" dev "net$1" mtu lock 1300
  at router ip route add "fd77:$1::2/128" dev "net$1" mtu lock 1300
}
no_icmp() {
  at "$1" iptables -A "$2" -p icmp -j DROP
  at "$1" ip6tables -A "$2" -p icmpv6 --icmpv6-type packet-too-big -j DROP
}
reject=(-j REJECT --reject-with tcp-reset)
with_data=(-m length --length 100:)
# The router forgets a connection after 1 s of silence, and takes up none in the middle.
forgetful() {
  forward -m conntrack --ctstate INVALID "$@"
  at router sysctl -qw net.netfilter.nf_conntrack_tcp_timeout_established=1 net.netfilter.nf_conntrack_tcp_loose=0
}
small_buffer() { at server sysctl -qw net.ipv4.tcp_rmem='4096 16384 16384'; }
bottleneck() { at router tc qdisc add dev net1 root tbf rate 4mbit burst 5000 limit 15000; }
ipv6() { host=fd77:2::2; }
tls() {
  export PEM=$scratch/pem
  openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=lab -keyout "$PEM" -out - 2>/dev/null >"$scratch/cert"
  cat "$scratch/cert" >>"$PEM"
}

case_mtu-upload() { narrow 2; no_icmp router OUTPUT; play upload; }
case_mtu-ipv6-tls() { ipv6; tls; narrow 1; no_icmp router OUTPUT; play download; }
case_mtu-icmp-ignored() { narrow 1; no_icmp server INPUT; play download; }
case_mtu-icmp-works() { ipv6; narrow 1; play download; }
case_mtu-probing() { narrow 1; no_icmp router OUTPUT; at server sysctl -qw net.ipv4.tcp_mtu_probing=1; play patient; }
case_path-down() { forward -m connbytes --connbytes 30000 --connbytes-dir both --connbytes-mode bytes -j DROP; play bulk; }
case_nat-drop() { forgetful -j DROP; play idle; }
case_nat-drop-tls() { tls; forgetful -j DROP; play idle; }
case_nat-reset() { forgetful "${reject[@]}"; play idle; }
case_keep-alive() { play probes; }
case_reset-same-ttl() { at router sysctl -qw net.ipv4.ip_default_ttl=63; to_server "${with_data[@]}" "${reject[@]}"; play once impatient; }
case_reset-unmarked() { at router sysctl -qw net.ipv4.ip_default_ttl=63; to_server "${with_data[@]}" "${reject[@]}"; play twice; }
case_reset-response() { to_client "${with_data[@]}" "${reject[@]}"; play once; }
case_reset-ipv6-tls() { ipv6; tls; at router ip6tables -A FORWARD -p tcp --dport "$PORT" -m length --length 200: "${reject[@]}"; play once; }
case_reset-by-server() { play reset; }
case_icmp-prohibited() { to_server -j REJECT --reject-with icmp-admin-prohibited; play once; }
case_loss-both-ways() { lose 0.1; play many; }
case_loss-with-syns() { ipv6; at router ip6tables -A FORWARD -p tcp -m statistic --mode random --probability 0.1 -j DROP; play fresh; }
case_loss-light() { forward "${with_data[@]}" -m statistic --mode nth --every 100 --packet 50 -j DROP; play many; }
case_congestion() { bottleneck; play bulk; }
case_offload() { for end in client server; do at $end ip link set eth0 gso_max_segs 64; done; bottleneck; play bulk; }
case_any-interface() { vantages=router; play many; }
case_any-interface-ipv6() { ipv6; vantages=router; play many; }
case_backlog-ipv6() { ipv6; play burst busy; }
case_burst() { play burst; }
case_upload-unread() { small_buffer; play unread; }
case_upload-paused() { small_buffer; play brief; }
case_nagle-client() { play nagle; }
case_no-delay() { play nodelay; }

build() {
  for end in client router server; do ip netns add "$lab-$end"; done
  at router sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1
  local n=0
  for end in client server; do
    n=$((n + 1))
    for each in router $end; do at $each sysctl -qw net.ipv6.conf.default.accept_dad=0; done
    # One segment a packet, as on a wire.
    at $end ip link add eth0 gso_max_segs 1 type veth peer name net$n netns "$lab-router"
    for address in "10.77.$n.%s/24" "fd77:$n::%s/64"; do
      at router ip address add "${address/\%s/1}" dev net$n
      at $end ip address add "${address/\%s/2}" dev eth0
    done
    at router ip link set net$n up
    at $end ip link set eth0 up
    at $end ip route add default via 10.77.$n.1
    at $end ip route add default via fd77:$n::1
  done
}

# Starts a program in a namespace, and waits until it says that it is listening.
start() {
  local log=$scratch/${#pids[@]}
  ip netns exec "$lab-$1" "${@:2}" >"$log" 2>&1 &
  pids+=($!)
  until grep -qs listening "$log"; do kill -0 $! && sleep 0.1; done
}

# The client's scene, and the server's.
play() {
  start server node peer.mjs server "${2:-plain}"
  for end in $vantages; do
    start "$end" tcpdump -Z root -U -i "$([ "$end" = router ] && echo any || echo eth0)" -w "$scratch/$end.pcap" \
      'tcp or icmp or (icmp6 and ip6[40] < 128)'
  done
  at client node peer.mjs client "$1" "$host"
  # tcpdump keeps packets for up to a second.
  sleep 1.5
  kill "${pids[@]:1}"
  wait "${pids[@]:1}"
  for end in $vantages; do gzip -9n <"$scratch/$end.pcap" >"$name-$end.pcap.gz"; done
}

clean() {
  kill "${pids[@]}" 2>/dev/null || true
  for end in client router server; do ip netns delete "$lab-$end"; done
  rm -r "$scratch"
}

for name in ${@:-$(compgen -A function case_ | cut -c6-)}; do
  (
    lab=lab$BASHPID host=10.77.2.2 vantages='client server' scratch=$(mktemp -d) pids=()
    # A port for each case lets the tests import them all into one file.
    export PORT=$((10000 + $(cksum <<<"$name" | cut -d' ' -f1) % 20000))
    trap clean EXIT
    build
    "case_$name"
  )
done
