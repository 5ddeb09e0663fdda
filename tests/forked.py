"""Runs the command in a fork of a process that has imported it, which saves a second each time."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(["cobeam_cli.app", "pydantic", "h5py", "matplotlib.figure"])
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1"}  # as the command sets before it imports NumPy


def run_main(words, folder, environment, outputs):
    import cobeam_cli

    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    for descriptor, path in enumerate(outputs, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), descriptor)
    sys.argv = ["cobeam", *words]
    cobeam_cli.main()


def command(words, cwd=None):
    with tempfile.TemporaryDirectory() as folder, patch.dict(os.environ, ONE_THREAD):
        outputs = Path(folder, "stdout"), Path(folder, "stderr")
        arguments = words, cwd or Path.cwd(), dict(os.environ), outputs
        process = CONTEXT.Process(target=run_main, args=arguments)
        process.start()
        process.join(600)
        process.kill()
        return subprocess.CompletedProcess(words, process.exitcode, *map(Path.read_text, outputs))
