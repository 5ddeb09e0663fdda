"""No command destroys a user's file, and every command stops tidily."""

import json
import os
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import scipy.io

import cobeam
import cobeam_cli.app
from cobeam_hil import load_trace
from cobeam_hil.experiments import run as experiments
from cobeam_hil.experiments.outcome import Panel
from support import gaussian
from traces.formats import writers

QUICK = "--scenario multicell --slots 2"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("roof.npy", gaussian(0, 4, 1, 2, 4))
    np.save("tall.npy", gaussian(0, 4, 1, 4, 2))  # shaped like precoders
    os.link("tall.npy", "hard.npy")
    (tmp_path / "soft.npy").symlink_to("tall.npy")
    np.savez("channels.npz", h=gaussian(1, 2, 1, 4), fronthaul_channels=gaussian(2, 2, 2, 4))
    scipy.io.savemat("drive.mat", {"H": gaussian(3, 2, 4)})
    with h5py.File("field.h5", "w") as file:
        file["csi"] = gaussian(4, 3, 2, 4)
    texts = {
        "site.toml": 'snr = 20\n[[recording]]\nfile = "tall.npy"\n',
        "swipt.toml": 'problem = "swipt"\nchannels = "channels.npz"\npower = 1\nnoise = 0.1\n'
        "groups = [0, 1]\nfronthaul_power = 10\nfronthaul_noise = 0.1\n",
        "long.csv": "user,antenna,h\n0,0,1+2i\n0,1,3\n",
        "links.csv": "source,destination,capacity\na,b,1\n",
        "pairs.svg": "source,destination\na,b\n",
        "locked.csv": "keep me",
        "own.csv": "t;port;x;y\n" + "".join(f"{t};0;1,5;-2\n" for t in range(9)),
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    (tmp_path / "locked.csv").chmod(0o444)
    (tmp_path / "shut").mkdir(0o555)
    tones = np.round(50 * gaussian(5, 3, 64))
    (tmp_path / "pi.pcap").write_bytes(
        writers.PCAP + b"".join(writers.nexmon(row, i) for i, row in enumerate(tones))
    )
    run("convert pi.pcap measured.h5")
    return tmp_path


def run(words):
    cobeam_cli.app.app(words.split(), standalone_mode=False)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("replay site.toml --precoders tall.npy", "also the input"),
        ("replay site.toml --precoders hard.npy", "also the input"),
        ("replay site.toml --precoders soft.npy", "also the input"),
        ("replay site.toml --csv site.toml", "also the input"),
        ("replay --csv new.npy --precoders ./new.npy", "another output"),
        ("solve links.csv --commodities pairs.svg --draw pairs.svg", "also the input"),
        ("solve swipt.toml -o channels.npz", "recording that cobeam did not write"),
        (f"solve {QUICK} -o drive.mat", "recording that cobeam did not write"),
        (f"replay {QUICK} --precoders roof.npy", "seems to hold a recording"),
        (f"replay {QUICK} --csv long.csv", "recording that cobeam did not write"),
        (f"replay {QUICK} --encoding oran-bfp --pcap pi.pcap", "measured recording"),
        (f"replay {QUICK} --precoders measured.h5", "measured recording"),
        ("replay pi.pcap --precoders measured.h5", "measured recording"),
        (f"replay {QUICK} --csv own.csv", "table of numbers"),
        (f"replay {QUICK} --csv tall.npy", "recording that cobeam did not write"),
        (f"synth measured.h5 {QUICK}", "measured recording"),
        (f"synth field.h5 {QUICK}", "recording that cobeam did not write"),
        ("convert roof.npy measured.h5", "measured recording"),
        ("replay --csv locked.csv", "read-only"),
        ("solve -o shut/result.npz", "read-only"),
        ("profile -o shut/profile", "read-only"),
        ("codegen -o long.csv", "must be a folder"),
        ("reproduce vu-4 -o long.csv", "must be a folder"),
        ("bench --plot none/plot.png", "does not exist"),
        (f"solve -o {'x' * 300}.npz", "too long"),
    ],
)
def test_a_file_that_would_be_lost_stops_the_command_first(folder, words, message):
    before = contents(folder)
    with pytest.raises(ValueError, match=message):
        run(words)
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("words", "written"),
    [
        (f"replay {QUICK} --iterations 1 --csv s.csv --precoders v.npy", "v.npy"),
        ("replay --scenario multicell --slots 9 --method zf --csv s.csv", "s.csv"),
        (f"replay {QUICK} --iterations 1 --precoders v.h5", "v.h5"),
        ("solve --scenario multicell --method zf -o r.npz", "r.npz"),
        ("solve --scenario multicell --method zf -o r.mat", "r.mat"),
        (f"synth s.h5 {QUICK}", "s.h5"),
        ("convert pi.pcap again.h5", "again.h5"),
    ],
)
def test_an_earlier_output_is_replaced_and_keeps_its_permissions(folder, words, written):
    run(words)
    (folder / written).chmod(0o600)
    os.utime(written, (0, 0))
    run(words)
    assert (folder / written).stat().st_mtime > 0
    assert (folder / written).stat().st_mode & 0o777 == 0o600


def test_flags_replace_the_levels_of_a_multicast_file(folder, capsys):
    capsys.readouterr()
    run("solve swipt.toml --iterations 2 --power 1mW,2mW --json")
    assert (np.array(json.loads(capsys.readouterr().out)["power"]) <= [1e-3, 2e-3]).all()


def test_ctrl_c_in_a_draw_reports_the_draws_before_it(tmp_path, monkeypatch):
    def draw(seed):
        if seed == 2:
            raise KeyboardInterrupt
        return seed

    def summarise(draws):
        return [
            Panel(title="draws", x_label="x", y_label="y", curves={"seeds": (draws, draws)})
        ], []

    experiment = SimpleNamespace(title="t", note="", draw=draw, summarise=summarise)
    monkeypatch.setattr(experiments, "look_up", lambda name: experiment)
    report = experiments.reproduce("e", 0, 5, tmp_path, lambda steps: None)
    assert (report["draws"], report["interrupted"]) == (2, True)
    with pytest.raises(KeyboardInterrupt):
        experiments.reproduce("e", 2, 5, tmp_path, lambda steps: None)


def test_another_recording_of_the_same_name_does_not_replace_a_converted_one(folder):
    run("convert pi.pcap measured.h5 --subbands 4")
    assert load_trace("measured.h5").shape[0] == 4
    (folder / "pi.pcap").write_bytes(writers.PCAP + writers.nexmon(np.arange(64) + 9j, 0))
    with pytest.raises(ValueError, match="measured recording"):
        run("convert pi.pcap measured.h5")


def test_a_converted_recording_gives_way_only_to_a_trace(folder):
    run("convert roof.npy roof.h5")
    with pytest.raises(ValueError, match="a converted recording"):
        run("replay roof.npy --precoders roof.h5")
    run("convert tall.npy roof.h5")
    assert load_trace("roof.h5").shape == (1, 4, 2)


def test_a_recording_that_only_begins_alike_does_not_replace_a_converted_one(folder):
    h = gaussian(6, 1100, 8, 2, 4)  # over a mebibyte
    np.save("long.npy", h)
    run("convert long.npy long.h5 --origin measured")
    np.save("long.npy", np.concatenate([h[:-1], -h[-1:]]))
    with pytest.raises(ValueError, match="measured recording"):
        run("convert long.npy long.h5")


def stopped(folder, code, number, words=""):
    """Sends the signal once there is a part file. Returns the exit status and standard error."""
    command = [sys.executable, "-c", code, *words.split()]
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, cwd=folder, text=True, **pipes) as process:
        try:
            while not list(folder.glob(".*.part")) and process.poll() is None:
                time.sleep(0.02)
            time.sleep(0.2)
            process.send_signal(number)
            said = process.communicate(timeout=120)[1]
        finally:
            process.kill()
    return process.returncode, said


MAIN = "import cobeam_cli; cobeam_cli.main()"
# Key derivation stands in for a solver: it runs for hours, and looks for no signal.
DEAF = """
import hashlib, pathlib
from cobeam_cli import signals
from cobeam_hil.common.atomic import replacing
with signals.handled(), replacing(pathlib.Path("s.csv")):
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1, 4096)
"""


@pytest.mark.parametrize(
    ("code", "number"), [(MAIN, signal.SIGTERM), (DEAF, signal.SIGINT)], ids=["replay", "deaf"]
)
def test_a_signal_leaves_the_old_file_and_no_part_file(tmp_path, code, number):
    (tmp_path / "s.csv").write_text("old")
    words = "replay --scenario multicell --slots 9999999 --sleep --csv s.csv"
    assert stopped(tmp_path, code, number, words) == (128 + number, "")
    assert contents(tmp_path) == {tmp_path / "s.csv": b"old"}


GOES_ON = """
import contextlib, signal, sys, threading, time
import cobeam_cli

def command():
    with contextlib.suppress(SystemExit):
        cobeam_cli.main()

sys.argv = ["cobeam", "--version"]
signal.signal(signal.SIGINT, signal.default_int_handler)
elsewhere = threading.Thread(target=command)
elsewhere.start()
elsewhere.join()
command()
with contextlib.suppress(KeyboardInterrupt):
    signal.raise_signal(signal.SIGINT)
for thread in set(threading.enumerate()) - {threading.main_thread()}:
    thread.join()
assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL and signal.set_wakeup_fd(-1) == -1
"""


def test_a_program_that_called_a_command_keeps_its_own_signals():
    done = subprocess.run([sys.executable, "-c", GOES_ON], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count(cobeam.__version__) == 2
