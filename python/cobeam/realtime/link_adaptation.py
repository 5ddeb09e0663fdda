"""NR's modulation and coding schemes (3GPP TS 38.214, 5.1.3), and choosing among them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cobeam import _core
from cobeam.arrays import IntArray, RealArray, as_array, choice, count, quantity

MCS_TABLES = ("64qam", "256qam")
GAP_DB: float = _core.GAP_DB
"""How far from Shannon's bound a scheme is taken to lose one block in ten."""
SUBCARRIERS, SYMBOLS = 12, 14  # of a resource block in a slot
DATA_ELEMENTS = SUBCARRIERS * (SYMBOLS - 2)  # one symbol is for control and one for pilots
WIDEST_CARRIER = 273  # resource blocks
_BLOCKS_PER_SUBBAND, _MOST_BLOCKS = 4, 275
_MISSING = -1


class Table(NamedTuple):
    """By the number of the scheme."""

    modulation: IntArray
    """Bits of a symbol."""
    code_rate: RealArray
    """In 1024ths."""

    @property
    def efficiency(self) -> RealArray:
        """bit/s/Hz."""
        return self.modulation * self.code_rate / 1024

    def block_bits(self, mcs: int, resource_blocks: int, data_elements: int) -> int:
        """The size of the transport block on one layer."""
        scheme = int(self.modulation[mcs]), float(self.code_rate[mcs])
        return _core.transport_block_bits(*scheme, resource_blocks, data_elements)


def table_of(name: str) -> Table:
    rows = np.array(_core.mcs_table(choice("mcs_table", name, MCS_TABLES) == "256qam"))
    return Table(rows[:, 0].astype(np.int64), rows[:, 1])


def usual_resource_blocks(subbands: int) -> int:
    return min(_BLOCKS_PER_SUBBAND * subbands, WIDEST_CARRIER)


def link_settings(
    layers: int, resource_blocks: int, mcs_table: str, target_block_errors: float
) -> _core.LinkSettings:
    if not quantity("target_block_errors", target_block_errors, positive=True) < 1:
        raise ValueError(
            f"target_block_errors must be a share below 1, such as 0.1, got {target_block_errors}"
        )
    return _core.LinkSettings(
        layers,
        count("resource_blocks", resource_blocks, most=_MOST_BLOCKS),
        choice("mcs_table", mcs_table, MCS_TABLES) == "256qam",
        float(target_block_errors),
    )


def checked_outcomes(decoded: ArrayLike) -> NDArray[np.int8]:
    """1 for a block that was decoded, 0 for one that was lost, and -1 where that is not known."""
    array = decoded if type(decoded) is np.ndarray else as_array("decoded", decoded, "biufO")
    if array.ndim != 1:
        raise ValueError(f"decoded must be a list with a bool for each user, got {decoded!r}")
    if array.dtype == bool:
        return array.astype(np.int8)
    entries = array.tolist()
    for entry in entries:
        if entry not in (True, False, None):
            raise ValueError(f"decoded must hold True, False or None, got {entry!r}")
    return np.array([_MISSING if entry is None else entry for entry in entries], np.int8)


class Schemes(NamedTuple):
    """The fields of a `cobeam.Grant` that have a number for each of its users."""

    users: IntArray
    mcs: IntArray
    efficiency: RealArray
    block_bits: IntArray
    sinr_db: RealArray


class LinkAdapter:
    """The scheduler's link adaptation, for a caller that chooses users and beams itself."""

    def __init__(
        self,
        users: int,
        layers: int,
        resource_blocks: int,
        mcs_table: str = "256qam",
        target_block_errors: float = 0.1,
    ) -> None:
        settings = link_settings(layers, resource_blocks, mcs_table, target_block_errors)
        self._compiled = _core.LinkAdapter(users, settings)

    def grant(
        self,
        slot: int,
        users: IntArray,
        sinr_db: RealArray,
        ages: RealArray,
        queues: RealArray,
        data_elements: int,
    ) -> Schemes:
        """Each array has a number for each of `users`. Ages are in sounding periods."""
        lists = users.tolist(), sinr_db.tolist(), ages.tolist(), queues.tolist()
        return Schemes(*self._compiled.grant(slot, *lists, data_elements))

    def acknowledge(self, slot: int, decoded: ArrayLike) -> None:
        self._compiled.acknowledge(slot, checked_outcomes(decoded))
