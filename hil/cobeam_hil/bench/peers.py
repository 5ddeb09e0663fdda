"""What cobeam is measured against. Nothing here calls its kernels."""

import importlib.util
from collections.abc import Callable

import numpy as np

from cobeam import Network
from cobeam.arrays import ComplexArray, RealArray
from cobeam.network import noise_per_user, serving_mask


def plain_rzf(net: Network, h: ComplexArray) -> ComplexArray:
    """`numpy_rzf` as it is usually written."""
    subbands, users, _ = h.shape
    loading = float(users * subbands * net.noise.mean() / net.power.sum())
    adjoint = h.conj().mT
    v: ComplexArray = adjoint @ np.linalg.inv(h @ adjoint + loading * np.eye(users, dtype=h.dtype))
    v /= np.linalg.norm(v, axis=1, keepdims=True)
    used = np.add.reduceat(
        (np.abs(v) ** 2).sum(axis=(0, 2)), np.cumsum(net.antennas) - net.antennas
    )
    v *= float(np.sqrt((net.power / used).min()))
    return v


def numpy_rzf(net: Network, h: ComplexArray) -> ComplexArray:
    """Batched RZF in the channel's precision: equal-norm columns, scaled to the tightest budget."""
    subbands, users, _ = h.shape
    adjoint = h.conj().mT
    gram = h @ adjoint
    np.einsum("fkk->fk", gram)[...] += float(users * subbands * net.noise.mean() / net.power.sum())
    # Transposed, so that a beam is a row and its norm a contiguous sum.
    beams = np.linalg.inv(gram).mT @ adjoint.mT
    energy = np.square(beams.view(beams.real.dtype))
    inverse_norm = 1 / energy.sum(axis=2)
    per_antenna = (inverse_norm.reshape(-1) @ energy.reshape(subbands * users, -1)).reshape(-1, 2)
    used = np.add.reduceat(per_antenna.sum(axis=1), np.cumsum(net.antennas) - net.antennas)
    reals = beams.view(beams.real.dtype)
    reals *= np.sqrt(inverse_norm * float((net.power / used).min()))[:, :, None]
    precoder: ComplexArray = beams.mT
    return precoder


def sionna_rzf(net: Network, h: ComplexArray) -> ComplexArray:
    """Sionna 2's RZF, scaled to the tightest budget."""
    torch, mimo = map(importlib.import_module, ("torch", "sionna.phy.mimo"))
    loading = float(h.shape[0] * h.shape[1] * net.noise.mean() / net.power.sum())
    v = mimo.rzf_precoding_matrix(torch.from_numpy(h), loading)
    per_antenna = torch.linalg.vector_norm(v, dim=(0, 2)).numpy() ** 2
    used = np.add.reduceat(per_antenna, np.cumsum(net.antennas) - net.antennas)
    precoder: ComplexArray = (v * float(np.sqrt((net.power / used).min()))).resolve_conj().numpy()
    return precoder


def rzf_peers() -> dict[str, Callable[[Network, ComplexArray], ComplexArray]]:
    optional = (
        {"Sionna RZF": sionna_rzf}
        if all(map(importlib.util.find_spec, ("sionna", "torch")))
        else {}
    )
    return {"NumPy RZF": plain_rzf, "tuned NumPy RZF": numpy_rzf, **optional}


def gradient_ascent(
    net: Network, h: ComplexArray, weights: RealArray, start: ComplexArray, iterations: int
) -> float:
    """The weighted sum rate that L-BFGS reaches from `start`, clipping each budget."""
    users = h.shape[1]
    station = np.repeat(np.arange(len(net.antennas)), net.antennas)
    unit = np.sqrt(net.power)[station]
    channel = h * unit / np.sqrt(noise_per_user(net, users))[:, None]
    groups = [net.groups[station] == g for g in range(net.groups.max() + 1)]
    allowed, others = serving_mask(net, users).T[station], 1 - np.eye(users)

    def loss(x: RealArray) -> tuple[float, RealArray]:
        free = x.view(complex).reshape(start.shape) * allowed
        load = np.bincount(station, (np.abs(free) ** 2).sum(axis=(0, 2)))
        clip = np.maximum(load, 1)[station, None] ** -0.5
        v = free * clip
        amplitudes = [channel[:, :, g] @ v[:, g] for g in groups]
        power = np.sum(np.abs(amplitudes) ** 2, axis=0)
        total, rest = 1 + power.sum(axis=2), 1 + (power * others).sum(axis=2)
        slope = weights[:, None] * (1 / total[..., None] - others / rest[..., None])
        gradient = np.zeros_like(v)
        for g, amplitude in zip(groups, amplitudes, strict=True):
            gradient[:, g] = 2 * channel[:, :, g].conj().mT @ (slope * amplitude)
        radial = np.bincount(station, (gradient.conj() * v).real.sum(axis=(0, 2))) * (load > 1)
        gradient = (gradient * allowed - v * radial[station, None]) * clip
        scale = -1 / (np.log(2) * len(h))
        return scale * (weights * np.log(total / rest)).sum(), scale * gradient.ravel().view(float)

    x = np.ascontiguousarray(start / unit[:, None], complex).ravel().view(float)
    from scipy.optimize import minimize

    return -float(
        minimize(loss, x, jac=True, method="L-BFGS-B", options={"maxiter": iterations}).fun
    )
