"""What an earlier release pickled still loads.

With that release installed, `PYTHONPATH=tests python tests/test_pickles.py FOLDER` stores its
pickles. Each folder in tests/pickles is named after the commit that wrote it.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
import pytest

import cobeam
from support import assert_sound

NET = cobeam.Network([2, 2], [1, 2], [0.1, 0.2], ["a", "b"], [[True, True], [False, True]])
H = np.exp(1j * np.arange(24).reshape(3, 2, 4) ** 2)
WEIGHTS = np.array([1, 0.5])

pytestmark = pytest.mark.parametrize(
    "release", sorted(Path(__file__).with_name("pickles").iterdir()), ids=lambda path: path.name
)


def load(release, name):
    return pickle.loads((release / f"{name}.pickle").read_bytes())


def test_a_network_loads_and_can_be_solved(release):
    net = load(release, "network")
    assert net == NET and hash(net) == hash(NET)
    assert_sound(net, H, cobeam.solve(net, H))


@pytest.mark.parametrize("name", ["solved", "deferred"])
def test_a_solution_loads_with_its_rates(release, name):
    solution = load(release, name)
    assert callable(solution._rates) == ((release.name, name) == ("a4886e0", "deferred"))
    assert_sound(NET, H, solution, 1e-5)
    assert solution.objective == pytest.approx(WEIGHTS @ solution.rates)
    assert isinstance(solution.status, cobeam.Status) and not solution.serving[1, 0]


def test_what_speaks_to_a_stack_loads_from_its_earlier_module(release):
    if not (release / "stack.pickle").exists():
        pytest.skip("that release had none of these")
    encoder, message, answer, decoder = load(release, "stack")
    assert encoder.labelled(H.mT / 9)[0] == message == answer.messages[0]
    assert isinstance(decoder, cobeam.edge.SrsDecoder) and decoder.seats == {}


def stack_objects():
    units = [cobeam.edge.RadioUnit(f"02:00:00:00:01:0{n}") for n in range(2)]
    encoder, used = (cobeam.edge.Encoder(NET, units=units) for _ in range(2))
    message = used.labelled(H.mT / 9)[0]
    answer = cobeam.edge.FronthaulAnswer(0, [message], cobeam.Status.LATE, 0.0, 0)
    return encoder, message, answer, cobeam.edge.SrsDecoder(NET, 2, 3)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True)
    for name, value in {
        "network": NET,
        "solved": cobeam.solve(NET, H, WEIGHTS, max_iterations=5),
        "deferred": cobeam.Controller(NET, 2, 3, None, "mrt").step(H, WEIGHTS),
        "stack": stack_objects(),
    }.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))
