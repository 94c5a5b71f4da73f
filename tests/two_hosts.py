"""Starts hosts on loopback, and prints what happened.

    python two_hosts.py kill|loaders FOLDER

`kill` starts two hosts, kills one, and resumes on two of three. `loaders` gives each its own shard.
"""

import json
import pathlib
import socket
import subprocess
import sys
import time


def start(folders, pace, port):
    script, count = pathlib.Path(__file__).with_name("host.py"), str(len(folders))
    commands = ([script, each, pace, port, str(i), count] for i, each in enumerate(folders))
    return [subprocess.Popen([sys.executable, *x], stdout=subprocess.PIPE) for x in commands]


def loaders(folder):
    command = [sys.executable, pathlib.Path(__file__).with_name("loader_host.py"), folder, "7003"]
    hosts = [subprocess.Popen([*command, rank], stdout=subprocess.PIPE) for rank in "01"]
    try:
        return [json.loads(host.communicate(timeout=200)[0].splitlines()[-1]) for host in hosts]
    finally:
        for host in hosts:
            host.kill()


def kill(folder):
    hosts = start([folder, folder], "slow", "7001")
    try:
        deadline = time.monotonic() + 120
        while not list(pathlib.Path(folder).glob("samples-0*")) and time.monotonic() < deadline:
            time.sleep(0.05)
        hosts[1].kill()
        survivor = hosts[0].wait(timeout=60)
        saved = [path.name for path in pathlib.Path(folder).glob("samples-0*")]
        # Only the mesh's first host sees the checkpoints.
        hosts += start([f"{folder}/idle", folder, f"{folder}/unshared"], "fast", "7002")
        outputs = [host.communicate(timeout=120)[0].splitlines()[-1] for host in hosts[3:]]
    finally:
        for host in hosts:
            host.kill()
    return {"survivor": survivor, "saved": saved, "results": list(map(json.loads, outputs))}


if __name__ == "__main__":
    socket.sethostname("localhost")  # Gloo binds by host name. This is a private namespace.
    print(json.dumps({"kill": kill, "loaders": loaders}[sys.argv[1]](sys.argv[2])))
