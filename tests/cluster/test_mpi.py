import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import cobeam
from cobeam.cluster import mpi
from cobeam.routing import zone_solver
from cobeam_hil import synthesize
from cobeam_hil.experiments import hetnet, sectors
from cobeam_hil.scenarios.backhaul import zoned

if __name__ != "__main__":
    from support import cli, cli_json


def every_method():
    zone_solver.MOST_GENERATED, before = 0, zone_solver.MOST_GENERATED
    small, cells = (
        synthesize("small-cell", stations=3, users=2),
        synthesize("multicell", stations=2, users=4),
    )
    limits = {"max_iterations": 2, "time_limit": 1000}
    found = {
        "pricing": cobeam.solve(small.network, small[0], None, "distributed-pricing", **limits),
        "inap-admm": cobeam.solve(small.network, small[0], None, "inap-admm", **limits),
        "primal": cobeam.solve(cells.network, cells[0], None, "primal-decomposition", **limits),
        "power": cobeam.minimize_power(*hetnet.for_power(0, 3, 10, 4, 2), 5, time_limit=1000),
        "underlay": cobeam.underlay.solve(*sectors.sectors(0, 1, 2), graph=sectors.neighbours(2)),
        **{
            m: cobeam.routing.max_min_flow(**zoned(0, 4, 2, 5), method=m)
            for m in ("bsum-m", "semi-async")
        },
    }
    zone_solver.MOST_GENERATED = before
    return {
        name: (getattr(r, "precoder", getattr(r, "flows", None)), r.messages, r.objective)
        for name, r in found.items()
    }


def test_ranks_give_the_result_of_one_process(tmp_path):
    expected = every_method()
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    command = [mpiexec, "-n", "3", sys.executable, "-m", "mpi4py", __file__, tmp_path]
    subprocess.run(
        command, check=True, timeout=300, stdin=subprocess.DEVNULL, cwd=Path(__file__).parent.parent
    )
    for rank in range(3):
        for name, (array, messages, objective) in pickle.loads(
            (tmp_path / str(rank)).read_bytes()
        ).items():
            assert objective == pytest.approx(expected[name][2], rel=0.01)
            if name != "semi-async":
                np.testing.assert_array_equal(array, expected[name][0])
                assert messages == expected[name][1] > 0


def test_the_command_launches_its_servers():
    report = cli_json("cluster", "--servers", 3, "--scenario", "small-cell", "--slots", 2)
    assert report["share_of_centralized"] > 0.98 and report["servers"] == 3
    assert report["bytes_sent"] == report["messages"] * 8 * (
        2 * 5 + 1
    )  # two numbers a user, and one
    refused = cli("cluster", "--scenario", "cell-free")
    assert refused.returncode == 2 and "1 sync group" in refused.stderr


def test_draws_spread_over_ranks_give_the_same_figure(tmp_path):
    numbers = []
    for ranks in ([], ["--ranks", 2]):
        assert cli_json("reproduce", "liao-2.3", "--draws", 2, *ranks, cwd=tmp_path)["draws"] == 2
        numbers.append(json.loads((tmp_path / "cobeam-figures/liao-2.3.json").read_text()))
    assert numbers[0] == numbers[1]


if __name__ == "__main__":
    with cobeam.on_mpi():
        Path(sys.argv[1], str(mpi.world().rank)).write_bytes(pickle.dumps(every_method()))
