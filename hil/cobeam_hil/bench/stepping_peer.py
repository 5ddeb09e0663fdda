"""Steps a controller on request, in whichever installation of cobeam runs this file.

It uses only what every release offers. Requests and answers are pickled, on the standard streams.
"""

import pickle
import sys
import time
from pathlib import Path

import cobeam


def _resident_megabytes() -> float:
    return float(Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0]) / 1e3


def main() -> None:
    """First come a network, a controller's options and channels; then a count for each run."""
    network, options, channels = pickle.load(sys.stdin.buffer)
    before = _resident_megabytes()
    controller = cobeam.Controller(cobeam.Network(*network), **options)
    there_and_back = [*channels, *channels[-2:0:-1]]
    slot = 0
    while count := pickle.load(sys.stdin.buffer):
        times = []
        for _ in range(count):
            h, slot = there_and_back[slot % len(there_and_back)], slot + 1
            began = time.perf_counter()
            iterations = controller.step(h).iterations  # under a deadline, as many as fit
            times.append((time.perf_counter() - began) / iterations)
        pickle.dump((times, _resident_megabytes() - before), sys.stdout.buffer)
        sys.stdout.flush()


if __name__ == "__main__":
    main()
