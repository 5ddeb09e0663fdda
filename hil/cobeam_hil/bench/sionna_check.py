"""The tables, the block sizes and the link model beside Sionna's, where that is installed."""

import importlib
import importlib.util
from collections.abc import Iterator
from typing import Any

import numpy as np

from cobeam.arrays import RealArray
from cobeam.realtime.link_adaptation import MCS_TABLES, SUBCARRIERS, SYMBOLS, table_of
from cobeam_hil.bench.figure import Figure, Plan
from cobeam_hil.radio.link_model import LinkModel

_DOWNLINK = 1  # Sionna's category of schemes
_SINR_DB = np.arange(-8, 42, 0.1)
_TONES = 192
_SPREADS_DB = (0, 3, 6)  # the deviation of the SINR over the tones


def compare(plan: Plan) -> Iterator[Figure]:
    if importlib.util.find_spec("sionna") is None:
        return
    torch, nr = map(importlib.import_module, ("torch", "sionna.phy.nr.utils"))
    abstraction = importlib.import_module("sionna.sys").PHYAbstraction()
    for number, name in enumerate(MCS_TABLES[: plan.size(2, 1)], 1):
        yield from _tables(torch, nr, number, name)
        for spread in _SPREADS_DB[: plan.size(3, 1)]:
            excess = _link_model(torch, abstraction, number, name, spread)
            case = f"{name}, tones {spread} dB apart: dB that Sionna needs more"
            for statistic in (np.min, np.mean, np.max):
                yield Figure(f"{case}, {statistic.__name__}", float(statistic(excess)))


def _tables(torch: Any, nr: Any, number: int, name: str) -> Iterator[Figure]:
    table = table_of(name)
    orders, rates = nr.decode_mcs_index(torch.arange(len(table.modulation)), number, is_pusch=False)
    unlike = (orders.numpy() != table.modulation) | (1024 * rates.numpy() != table.code_rate)
    yield Figure(f"{name}: schemes that differ", int(unlike.sum()), at_most=0)
    mcs, blocks, symbols = (
        axis.ravel() for axis in np.mgrid[: len(orders), 1:276, 3 : SYMBOLS + 1]
    )
    theirs = nr.calculate_tb_size(
        orders[mcs],
        rates[mcs],
        num_prbs=torch.tensor(blocks),
        num_ofdm_symbols=torch.tensor(symbols),
        num_dmrs_per_prb=SUBCARRIERS,
        return_cw_length=False,
    )[0].numpy()
    ours = list(map(table.block_bits, mcs, blocks.tolist(), (SUBCARRIERS * (symbols - 1)).tolist()))
    yield Figure(
        f"{name}: of {len(ours)} block sizes, those that differ",
        int((theirs != ours).sum()),
        at_most=0,
    )


def _link_model(torch: Any, abstraction: Any, number: int, name: str, spread: float) -> RealArray:
    """For each scheme that Sionna has a curve for, where each model loses one code block in ten."""
    shape_db = spread * np.random.default_rng(0).standard_normal((_TONES, 1))
    sinr = 10 ** ((shape_db + _SINR_DB) / 10)
    ours, excess = LinkModel(name).loss_by_scheme(sinr), []
    grid = torch.tensor(np.tile(sinr, (SUBCARRIERS, 1, 1))[..., None], dtype=torch.float32)
    for mcs, own in enumerate(ours):
        index = torch.full((len(_SINR_DB),), mcs, dtype=torch.int32)
        theirs = abstraction(index, sinr=grid, mcs_table_index=number, mcs_category=_DOWNLINK)[
            -1
        ].numpy()
        if np.isfinite(theirs).all() and theirs[0] > 0.1 > theirs[-1]:
            excess.append(_SINR_DB[np.argmax(theirs < 0.1)] - _SINR_DB[np.argmax(own < 0.1)])
    return np.array(excess)
