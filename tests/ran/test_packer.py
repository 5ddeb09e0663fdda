"""The compiled packer: its stage of the engine, and shapes that do not fill its vectors."""

import copy
import pickle

import numpy as np
import pytest

from cobeam import Network
from cobeam.edge import Encoder, RadioUnit
from cobeam.problem import Shape
from cobeam.ran.packer import FORMATS, Packer
from support import assert_feasible, gaussian

pytestmark = pytest.mark.sanitize

NET = Network([4, 3], [1, 4], 0.1)
UNITS = [
    RadioUnit("02:00:00:00:00:01", vlan=2, mtu=200, beam_ids=[100, 199]),
    RadioUnit("02:00:00:00:00:02", eaxc=[5, 3, 4, 9]),
]
UNTOUCHED = 0xA5


def stage_of(packer, shape, **options):
    """A function that gives the payload or the reason for a refusal."""
    encoder = packer.stage(shape, **options)

    def pack(v, slot, room=1 << 16):
        out = np.full(room + 64, UNTOUCHED, np.uint8)
        found = encoder.encode(np.ascontiguousarray(v, np.complex64), slot, out[:room])
        assert (out[room:] == UNTOUCHED).all()
        return found if isinstance(found, str) else out[:found].tobytes()

    return pack


def beams(seed, subbands, users, streams=1):
    return gaussian(seed, subbands, 7, users, streams).astype(np.complex64)


@pytest.mark.parametrize("form", FORMATS)
def test_the_stage_packs_fewer_users_into_exactly_its_room(form):
    pack = stage_of(Packer(NET, form, units=UNITS), Shape(20, 2, 7, 2, 2))
    packer = Packer(NET, form, units=UNITS)
    for slot, shape in enumerate([(20, 2, 2), (20, 0, 2), (20, 1, 2)]):
        v = beams(slot, *shape)
        expected = packer.pack(v, slot)
        assert bool(expected) == bool(v.size)
        assert pack(v, slot, room=len(expected)) == expected


def test_the_stage_says_why_it_refuses_and_uses_up_no_numbers():
    pack = stage_of(Packer(NET, units=UNITS), Shape(20, 6, 7), most_layers=4)
    v, fresh = beams(0, 20, 3), Packer(NET, units=UNITS)
    expected = fresh.pack(v, 1)
    last_is_nan = v.copy()
    last_is_nan[-1, -1, -1] = np.nan
    first_alone = beams(0, 20, 6)
    first_alone[:, 4:] = 0
    assert "room" in pack(v, 1, room=len(expected) - 1)
    assert "not finite" in pack(last_is_nan, 1)
    assert "eaxc" in pack(beams(0, 20, 5), 1)
    assert "beam_ids" in pack(first_alone, 1)
    assert [pack(v, 1), pack(v, 2)] == [expected, fresh.pack(v, 2)]


def test_a_stage_is_refused_what_the_carrier_or_the_units_cannot_take():
    with pytest.raises(ValueError, match="only 4 in eaxc"):
        Packer(NET, units=UNITS).stage(Shape(20, 5, 7))
    units = [UNITS[0], RadioUnit("02:00:00:00:00:02", carrier=79)]
    pack = stage_of(Packer(NET, units=units), Shape(19, 2, 7))
    assert pack(beams(0, 19, 2), 0) == Packer(NET, units=units).pack(beams(0, 19, 2), 0)
    with pytest.raises(ValueError, match="carrier"):
        Packer(NET, units=units).stage(Shape(18, 2, 7))


@pytest.mark.parametrize("form", ["oran-11", "oran-1"])
@pytest.mark.parametrize(("antennas", "bits"), [(4, 9), (1, 2), (7, 13), (16, 16)])
def test_each_of_many_layers_carries_its_own_weights(form, antennas, bits):
    net, v = Network([antennas], 2, 1), gaussian(bits, 3, antennas, 37).astype(np.complex64)
    silent = [2, *range(16, 32)]
    v[..., silent] = 0
    encoder = Encoder(net, form, bits)
    rounded, messages = encoder.quantise(v), encoder.labelled(v)
    assert_feasible(net, rounded)
    assert [message.layer for message in messages] == [n for n in range(37) if n not in silent]
    size = -(-2 * antennas * bits // 8)
    step = 3 + size if form == "oran-11" else 12 + -(-size // 4) * 4
    exponent_at, weights_at = (44, 47) if form == "oran-11" else (41, 42)
    for _, layer, frame in messages:
        for subband in range(3):
            bundle = frame[subband * step :]
            digits = "".join(f"{byte:08b}" for byte in bundle[weights_at:])
            codes = np.array([int(digits[n * bits :][:bits], 2) for n in range(2 * antennas)])
            parts = np.where(codes >> bits - 1, codes - 2**bits, codes) * 2.0 ** bundle[exponent_at]
            weights = rounded[subband, :, layer] * np.sqrt(3 / 2)
            np.testing.assert_allclose(parts.view(complex) / 2**15, weights, rtol=1e-12)


def test_half_precision_is_that_of_numpy():
    v = (gaussian(0, 1, 7, 40) * np.logspace(-9, -1.5, 40)).astype(np.complex64)
    rounded = Encoder(Network([7], 1, 1), "fapi-fp16").quantise(v)
    assert rounded.view(float).tolist() == v.view(np.float32).astype(np.float16).tolist()


@pytest.mark.parametrize(("kind", "scale"), [(np.complex64, 1e37), (complex, 1e300)])
def test_a_precoder_far_over_the_budgets_keeps_its_direction(kind, scale):
    v, encoder = beams(0, 5, 3).astype(kind), Encoder(NET, bits=16)
    rounded = encoder.quantise(v * kind(scale))
    assert_feasible(NET, rounded)
    fitted = v / max(np.linalg.norm(v[:, :4]), np.linalg.norm(v[:, 4:]) / 2)
    np.testing.assert_allclose(rounded, fitted, atol=1e-4)


def test_a_copy_goes_on_from_the_same_numbers():
    encoder, v = Encoder(NET, units=UNITS), beams(0, 20, 3)
    first = encoder.messages(v)
    copies = copy.deepcopy(encoder), pickle.loads(pickle.dumps(encoder))
    assert copies[0].messages(v) == copies[1].messages(v) == encoder.messages(v) != first
