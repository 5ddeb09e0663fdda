"""A real service on loopback, and messages packed from docs/protocol.md alone."""

import json
import os
import signal
import struct
import subprocess
import sys
import time
import urllib.request
from contextlib import contextmanager

import numpy as np

from cobeam import Network
from support import ROOT, gaussian

NET = Network([2, 3], [1, 2], 0.1)
H = gaussian(0, 3, 4, 5).astype(np.complex64)
TOML = """antennas = [2, 3]
power = ["30dBm", 2]
noise = 0.1
users = 4
subbands = 3
deadline = "1s"
"""
FIELDS = "magic version kind session slot sent deadline size subbands users rx antennas streams"
FIELDS += " status wanted"
LAYOUT = "<4sHHQQQIIHHHHHH8xH2x"


def report(slot, h=H, weights=None, **changes):
    users = h.shape[1]
    worth = np.asarray(np.ones(users) if weights is None else weights, "<f4").tobytes()
    body = worth + bytes(-len(worth) % 64) + h.astype("<c8").tobytes()
    values = b"COBM", 1, 1, 7, slot, 0, 0, 64 + len(body), len(h), users, 0, h.shape[2], 1, 0, 0
    return (
        struct.pack(LAYOUT, *(dict(zip(FIELDS.split(), values, strict=True)) | changes).values())
        + body
    )


def parsed(message):
    header = dict(zip(FIELDS.split(), struct.unpack_from(LAYOUT, message), strict=True))
    shape = header["subbands"], header["antennas"], header["users"]
    return header, np.frombuffer(message, "<c8", offset=64).reshape(shape)


def ask(client, first, h=H, wait=0.1):
    """The first answer within 300 slots."""
    for slot in range(first, first + 300):
        client.send(slot, h)
        if (answer := client.receive(wait)) and answer.slot >= first:
            return answer
    raise AssertionError("no answer")


def eventually(condition):
    """Its first true value. The limit only keeps a failure from hanging."""
    for _ in range(6000):
        if found := condition():
            return found
        time.sleep(0.01)
    raise AssertionError("it never came true")


class Running:
    def __init__(self, process):
        self.process, self.log = process, []
        while not self.log or self.log[-1]["event"] != "ready":
            line = process.stderr.readline()
            assert line.startswith("{"), line
            self.log.append(json.loads(line))
        self.address, self.port = self.log[-1]["address"], self.log[-1]["metrics_port"]

    def page(self, name):
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://127.0.0.1:{self.port}/{name}", timeout=30) as response:
            return response.read().decode()

    def stop(self):
        """The final counts."""
        self.process.send_signal(signal.SIGTERM)
        out, err = self.process.communicate(timeout=60)
        assert self.process.returncode == 0, err
        self.log += map(json.loads, err.splitlines())
        return json.loads(out)


@contextmanager
def serving(folder, listen="tcp://127.0.0.1:*", *options, toml=TOML, name="network.toml"):
    (folder / name).write_text(toml)
    words = ["serve", folder / name, "--listen", listen, "--sleep", "--json", *options]
    command = [sys.executable, "-m", "cobeam_cli", *map(str, words)]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            yield Running(process)
        finally:
            process.kill()


def built(name, folder):
    """An example from deploy/, as C and as C++."""
    flags = ["-O2", "-Wall", "-Wextra", "-Werror", "-pedantic", ROOT / "deploy" / name]
    for language, compiler in {
        "c": [os.environ.get("CC", "cc"), "-std=c11"],
        "c++": [os.environ.get("CXX", "c++"), "-std=c++11", "-x", "c++"],
    }.items():
        subprocess.run([*compiler, *flags, "-o", folder / language], check=True)
    return folder / "c", folder / "c++"


def run_example(program, folder, h, *words):
    command = [program, folder / "memory", *map(str, words)]
    return subprocess.run(command, input=h.tobytes(), capture_output=True, check=False)
