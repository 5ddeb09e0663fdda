"""A radio that drives the service over shared memory: python radio.py

It starts a service of its own, sends it soundings, and asks for each slot's precoder. The channel
is synthetic. deploy/client.c and deploy/scheduled.c are radios in C.
"""

import subprocess
import sys
import tempfile

import numpy as np

import cobeam
import cobeam_hil
from cobeam.edge import Client

SLOTS, PERIOD = 100, 5  # a user sounds once in so many slots

trace = cobeam_hil.synthesize("small-cell", slots=SLOTS)


def play(client: Client) -> tuple[list[float], list[float]]:
    """Returns the sum rates of the service's precoders, and those of RZF on the same soundings."""
    ours, theirs = [], []
    for slot, h in enumerate(trace):
        if slot % PERIOD == 0:
            client.observe(slot, h)
            baseline = cobeam.solve(trace.network, h, method="rzf").precoder
        # A real radio gives the time that is left of its slot, and waits no longer than that.
        client.request(slot, deadline=0.1)
        answer = client.receive(timeout=1)
        if answer is not None:  # otherwise it would transmit the last precoder again
            ours.append(cobeam.rates(trace.network, h, answer.precoder).sum())
            theirs.append(cobeam.rates(trace.network, h, baseline).sum())
    return ours, theirs


with tempfile.TemporaryDirectory() as folder:
    address = f"shm://{folder}/memory"
    # In a deployment, systemd starts the service with a network file; see docs/deployment.md.
    serve = ["serve", "--scenario=small-cell", f"--listen={address}", "--option=max_iterations=8"]
    with subprocess.Popen([sys.executable, "-m", "cobeam_cli", *serve]) as service:
        try:
            with Client(address, timeout=60) as client:  # which waits until the service is there
                ours, theirs = play(client)
        finally:
            service.terminate()

print(f"cobeam: {np.mean(ours):.1f} bit/s/Hz")
print(f"RZF: {np.mean(theirs):.1f} bit/s/Hz")
