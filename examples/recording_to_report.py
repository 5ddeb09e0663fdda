"""From your own recording to a report: python recording_to_report.py [FOLDER]

It needs the extra `report`. The recording here is made up; put your own array in its place.
"""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "my-site")
folder.mkdir(exist_ok=True)

# A recording is an array of complex channel coefficients. This one fades slowly.
slots, subbands, users, antennas = 200, 4, 3, 8
random = np.random.default_rng(0)
start, end = random.normal(size=(2, subbands, users, antennas, 2)).view(complex)[..., 0]
angle = np.linspace(0, np.pi / 2, slots)[:, None, None, None]
np.save(folder / "channels.npy", np.cos(angle) * start + np.sin(angle) * end)

# The file does not say what its axes are, or which antennas belong to which station.
description = [
    str(folder / "channels.npy"),
    "--axes=slot,subband,user,antenna",
    "--origin=synthetic",
    "--antennas=4,4",
    "--power=30dBm",
    "--snr=15",
    "--slot=500us",
]
cobeam = [sys.executable, "-m", "cobeam_cli"]  # the same as the command `cobeam`

# First check that the file is read as you mean it. Then play it, and write the report.
subprocess.run([*cobeam, "inspect", *description], check=True)
profile = [*cobeam, "profile", *description, "--deadlines=500us", f"--out={folder}", "--json"]
report = json.loads(subprocess.run(profile, check=True, stdout=subprocess.PIPE).stdout)

print(f"cobeam: {report['delivered_sum_rate']:.1f} bit/s/Hz")
print(f"RZF: {report['rzf_delivered_sum_rate']:.1f} bit/s/Hz")
print(f"Open {folder / 'report.html'} for the latencies and the plots.")
