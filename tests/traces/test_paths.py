import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cobeam_hil import TraceError, load_trace, synthesize
from cobeam_hil.sources.source import Source
from cobeam_hil.traces.paths import Lives, Paths, PathTrace, Sampling
from cobeam_hil.traces.radio_model import REALISTIC, RadioModel
from cobeam_hil.traces.tones import every_tone, pick_tones, with_tones_per_subband
from cobeam_hil.traces.trace import labels_of
from support import data, gaussian

RANDOM = np.random.default_rng(0)
A = gaussian(1, 3, 2, 2, 4, 5)  # users, rx, stations, antennas, paths
TAU, DOPPLER = RANDOM.uniform(1e-7, 1e-6, (3, 2, 5)), RANDOM.uniform(-90, 90, (3, 2, 5))


def saved(folder, **arrays):
    np.savez(folder / "paths.npz", **arrays)
    return folder / "paths.npz"


def per_antenna(values):
    return np.broadcast_to(values[:, None, :, None], A.shape)


def summed(a, tau, doppler, time, frequencies, carrier=3.5e9):
    """From Sionna's axes to (tones, users, rx, antennas), timed by each user's first arrival."""
    tau = tau - np.where(a != 0, tau, 1).min(axis=(1, 2, 3, 4), keepdims=True)
    tau = tau - doppler * time / carrier
    turns = np.exp(2j * np.pi * (doppler * time - np.multiply.outer(frequencies, tau)))
    return (a * turns).sum(axis=-1).reshape(len(frequencies), *a.shape[:2], -1)


def evenly(tones, width):
    return (np.arange(tones) + 0.5 - tones / 2) * width / tones


@pytest.mark.parametrize("form", ["a", "complex a", "cir", "cir in parts", "real array"])
def test_sionnas_paths_sum_to_their_channel(tmp_path, form):
    a, tau, doppler, stored_tau = A.copy(), per_antenna(TAU), per_antenna(DOPPLER), TAU.copy()
    a[0, :, 1, :, 4], stored_tau[0, 1, 4] = 0, -1  # its padding
    more = {"tau": stored_tau, "doppler": DOPPLER}
    if form == "real array":
        tau = tau + 1e-9 * RANDOM.random(A.shape)
        more = {"tau": np.where(a == 0, -1, tau), "doppler": doppler}
    baseband = a * np.exp(-2j * np.pi * 28e9 * tau)
    stored = baseband[..., None] if "cir" in form else a
    if form in ("a", "cir in parts"):
        stored = stored.real, stored.imag
    path = saved(tmp_path, a=stored, frequency=28e9, speed=2.0, **more)
    trace = Source(path=path, subbands=2, bandwidth="10MHz", speed="6", slot="1ms").open()
    assert trace.network.antennas.tolist() == [4, 4]
    for tones in (1, 3):
        expected = summed(baseband, tau, 3 * doppler, 7e-3, evenly(2 * tones, 9.8e6), 28e9)
        assert_allclose(with_tones_per_subband(trace, tones)[7], expected, atol=1e-5)


@pytest.mark.parametrize("stated", [{}, {"frequency": 2.6e9}])
def test_a_table_of_rays_at_another_speed_and_for_fewer_users(tmp_path, stated):
    a, tau = A[:, :1, :, :, :4], np.repeat(TAU[..., :2], 2, axis=-1)  # two rays to a delay
    gain = np.stack([a.real, a.imag], axis=-1)[:, 0]
    path = saved(tmp_path, gain=gain, delay=tau, doppler=DOPPLER[..., :4], span=0.1, **stated)
    trace = Source(path=path, users=2, bandwidth="100MHz", speed="60km/h").open()
    assert (len(trace), trace.shape, labels_of(trace).radio) == (100, (68, 2, 8), REALISTIC)
    tau, doppler = tau[:, None, :, None], 2 * DOPPLER[:, None, :, None, :4]
    carrier = stated.get("frequency", np.inf)
    expected = summed(1e-6 * a, tau, doppler, 0.02, evenly(68 * 6, 68 * 1.44e6), carrier)
    assert_allclose(every_tone(trace)[40], expected[:, :2, 0], atol=3e-9 if stated else 1e-11)


def test_what_a_file_of_paths_leaves_out_is_said(tmp_path):
    aligned = TAU - TAU.min(axis=-1, keepdims=True)
    path = saved(tmp_path, a=A[..., None], tau=aligned, doppler=DOPPLER)
    notes = " ".join(load_trace(path).provenance.notes)
    speed = 3.6 * np.abs(DOPPLER).max() * 299_792_458 / 3.5e9
    assert all(words in notes for words in ("3.5 GHz", "times of flight", f"{speed:.3g} km/h"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"doppler": None}, "needs the array doppler"),
        ({"tau": TAU[:2]}, r"tau must have shape \(3, 2, 5\)"),
        ({"tau": TAU * np.nan}, "tau must be finite"),
        ({"a": A.real}, "a must be complex"),
        ({"a": A[..., :0]}, "holds no paths"),
        ({"frequency": -1.0}, "frequency must be one positive number"),
        ({"tau": None, "gain": A[:, 0], "delay": TAU}, "gain must be real"),
    ],
)
def test_a_bad_file_of_paths_names_the_cause(tmp_path, changes, message):
    arrays = {"a": A, "tau": TAU, "doppler": DOPPLER} | changes
    with pytest.raises(TraceError, match=message):
        load_trace(saved(tmp_path, **{k: v for k, v in arrays.items() if v is not None}))


def test_paths_refuse_what_they_cannot_give(tmp_path):
    path = saved(tmp_path, a=A, tau=TAU, doppler=0 * DOPPLER)
    for options, message in (
        ({"users": 4}, "at most the paths' 3"),
        ({"speed": "1"}, "no path has a Doppler shift"),
        ({"bandwidth": "100"}, "bandwidth must hold"),
    ):
        with pytest.raises(ValueError, match=message):
            Source(path=path, **options).open()


def test_a_scenario_file_states_paths_and_their_sounding(tmp_path):
    path = saved(tmp_path, a=A, tau=TAU, doppler=DOPPLER)
    (tmp_path / "site.toml").write_text(
        'noise = 1\nbandwidth = "5 MHz"\nspeed = "3 km/h"\nsounding_period = "20 ms"\n'
        'max_rate = "off"\nstagger = false\nsounding_noise = -10\n'
        'recording = [{file = "paths.npz", rx = 1, users = 2}]\n'
    )
    trace = load_trace(tmp_path / "site.toml")
    direct = Source(path=path, bandwidth="5MHz", speed="3km/h").open()
    assert_array_equal(every_tone(trace)[9], every_tone(direct)[9][:, :2, 1])
    stated = {"sounding_period": 0.02, "max_rate": None, "stagger": False, "sounding_noise": 0.1}
    assert labels_of(trace).radio == RadioModel(**vars(REALISTIC) | stated)
    assert len(Source(path=tmp_path / "site.toml", slots=5000).open()) == 5000


def test_street_has_the_cell_free_path_gain():
    street, plain = synthesize("street", subbands=17, slot=0.25), synthesize()
    power = (np.abs(street.read(0, 60)) ** 2).reshape(-1, 16, 16, 4).mean(axis=(0, 3))
    decibels = 10 * np.log10(power / plain.gain(np.zeros(1))[0])
    assert abs(decibels.mean()) < 0.2 and decibels.std() < 1
    assert synthesize("street", subbands=68).network == plain.network


def test_street_moves_with_its_speed():
    slow, fast = (synthesize("street", users=2, speed=speed) for speed in (2, 6))
    assert_allclose(slow[30], fast[10], rtol=1e-4, atol=1e-11)
    still = synthesize("street", users=2, speed=0)
    assert_array_equal(still[0], still[99])


def test_a_path_from_a_near_scatterer_follows_the_geometry_and_comes_and_goes():
    speed, distance, angle, wavelength = 10, 4, 1.0, 299_792_458 / 3.5e9
    one = lambda value: np.full((1, 1, 1, 1, 1), value)  # noqa: E731
    paths = Paths(
        one(1 + 0j),
        one(50e-9),
        one(speed * np.cos(angle) / wavelength),
        speed,
        nearness=one(1 / distance),
        lives=Lives(one(1.0), one(0.1), one(0.05)),
    )
    trace = PathTrace(paths, synthesize().provenance, Sampling(subbands=68, slot=0.013))
    frequencies = evenly(68, 68 * 1.44e6)
    for slot, age in ((0, -0.1), (25, 0.225), (90, 0.07)):
        scatterer = distance * np.exp(1j * angle)
        later = (abs(scatterer - speed * age) - distance) / 299_792_458
        expected = np.exp(-2j * np.pi * (50e-9 * frequencies + later * (3.5e9 + frequencies)))
        assert_allclose(trace[slot][:, 0, 0], expected, atol=1e-3)
    assert not trace.read(39, 53).any()


def test_blockage_makes_a_links_power_swing():
    def swing(blockage):
        trace = synthesize("street", users=4, subbands=34, slot=0.1, blockage=blockage)
        power = (np.abs(trace.read(0, 40)) ** 2).reshape(40, 34, 4, 16, 4).mean(axis=(1, 4))
        return np.log10(power).std(axis=0).mean()

    assert swing(True) > 1.5 * swing(False)
    with pytest.raises(ValueError, match="blockage does not apply to cell-free"):
        synthesize(blockage=False)


def likeness(trace):
    """Of a user's channels 0.36, 0.72 and 1.44 MHz apart, and then 1, 2.5 and 5 ms apart."""
    h = pick_tones(trace, np.full(trace.shape[0], 4)).read(0, 30)
    h = h / np.linalg.norm(h, axis=-1, keepdims=True)
    pairs = [(h[:, n:], h[:, :-n]) for n in (1, 2, 4)] + [(h[n:], h[:-n]) for n in (2, 5, 10)]
    return [np.abs(np.vecdot(*pair)).mean() for pair in pairs]


def test_street_varies_like_3gpps_urban_microcell():
    reference = likeness(load_trace(data("judge/rays/umi.npz")))
    drops = [likeness(synthesize("street", seed=seed)) for seed in range(3)]
    assert_allclose(
        np.mean(drops, axis=0), reference, atol=0.08
    )  # clutter makes it a little harder
