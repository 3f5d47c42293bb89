"""Gets its sockets into the trouble that its argument names, in a network namespace of its own, and keeps them there."""
import os
import resource
import socket
import subprocess
import sys

kept = []


def listen(port, backlog=64):
    kept.append(socket.create_server(("::", port), family=socket.AF_INET6, dualstack_ipv6=True, backlog=backlog))
    return kept[-1]


def pair(listener, host="127.0.0.1"):
    client = socket.create_connection((host, listener.getsockname()[1]))
    kept.extend([client, listener.accept()[0]])
    return kept[-2:]


def leak(port, count):
    listener = listen(port)
    for _ in range(count):
        client, _ = pair(listener)
        client.send(b"hello")
        client.close()


def drop(port):
    subprocess.run(["iptables", "-A", "INPUT", "-p", "tcp", "--dport", str(port), "-j", "DROP"], check=True)


def dial(port):
    kept.append(socket.socket())
    kept[-1].setblocking(False)
    kept[-1].connect_ex(("127.0.0.1", port))


def everything():
    leak(7001, 12)
    pair(listen(7002), "::1")[0].send(b"GET / HTTP/1.1\r\n\r\n")

    _, server = pair(listen(7003))
    server.setblocking(False)
    server.send(bytes(16 << 20))

    client, _ = pair(listen(7004))
    drop(7004)
    client.send(b"lost")

    drop(7005)
    dial(7005)

    listen(7006, backlog=2)
    for _ in range(3):
        dial(7006)


def forked():
    leak(7001, 12)
    if os.fork() == 0:
        sys.stdin.read()
        os._exit(0)


def descriptors():
    listener = listen(7001)
    pair(listener)
    resource.setrlimit(resource.RLIMIT_NOFILE, (32, 32))
    try:
        while True:
            kept.append(open(os.devnull))
    except OSError:
        pass


def ports():
    with open("/proc/sys/net/ipv4/ip_local_port_range", "w") as setting:
        setting.write("40000 40019")
    listener = listen(7001)
    for _ in range(20):
        pair(listener)


with open("/proc/self/comm", "w") as name:
    name.write('a") (\x1b[2J,b')
globals()[sys.argv[1]]()
os.write(1, b"ready\n")
sys.stdin.read()
