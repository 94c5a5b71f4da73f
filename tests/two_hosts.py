"""Starts two hosts on loopback, kills one, and resumes on two of three. Prints what happened."""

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


def main(folder):
    socket.sethostname("localhost")  # Gloo binds by host name. This is a private namespace.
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
    print(
        json.dumps(
            {"survivor": survivor, "saved": saved, "results": list(map(json.loads, outputs))}
        )
    )


if __name__ == "__main__":
    main(sys.argv[1])
