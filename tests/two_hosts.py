"""Starts two hosts on loopback, kills one of them, then resumes both. Prints what happened."""

import json
import pathlib
import socket
import subprocess
import sys
import time


def start(folder, pause, port):
    script = pathlib.Path(__file__).with_name("host.py")
    commands = ([sys.executable, script, folder, pause, port, process] for process in "01")
    return [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for command in commands]


def main(folder):
    socket.sethostname("localhost")  # Gloo binds by host name. This is a private namespace.
    hosts = start(folder, "0.01", "7001")
    try:
        deadline = time.monotonic() + 120
        while not list(pathlib.Path(folder).glob("samples-0*")) and time.monotonic() < deadline:
            time.sleep(0.05)
        hosts[1].kill()
        survivor = hosts[0].wait(timeout=60)
        saved = [path.name for path in pathlib.Path(folder).glob("samples-0*")]
        hosts += start(folder, "0", "7002")
        outputs = [host.communicate(timeout=120)[0].splitlines()[-1] for host in hosts[2:]]
    finally:
        for host in hosts:
            host.kill()
    print(
        json.dumps(
            {"survivor": survivor, "saved": saved, "results": list(map(json.loads, outputs))}
        )
    )


if __name__ == "__main__":
    main(sys.argv[1])
