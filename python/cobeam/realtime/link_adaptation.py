"""NR's modulation and coding schemes (3GPP TS 38.214, 5.1.3), and choosing among them."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cobeam import _core
from cobeam.arrays import IntArray, RealArray, as_array, choice, count, quantity
from cobeam.beamforming.methods import rate_cap
from cobeam.problem import Shape

MCS_TABLES = ("64qam", "256qam")
SUBCARRIERS, SYMBOLS = 12, 14  # of a resource block in a slot
DATA_ELEMENTS = SUBCARRIERS * (SYMBOLS - 2)  # one symbol is for control and one for pilots
WIDEST_CARRIER, MOST_BLOCKS = 273, 275  # resource blocks: of 100 MHz, and the standard's limit
_BLOCKS_PER_SUBBAND = 4
_MOST_BLOCKS = 16 * MOST_BLOCKS  # a replay's band may be as wide as NR's 16 aggregated carriers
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


def table_of(name: str, max_rate: float | None = None) -> Table:
    """Its schemes up to that many bit/s/Hz, and at least the first."""
    rows = np.array(_core.mcs_table(choice("mcs_table", name, MCS_TABLES) == "256qam"))
    while len(rows) > 1 and rows[-1].prod() / 1024 > (max_rate or math.inf):
        rows = rows[:-1]
    return Table(rows[:, 0].astype(np.int64), rows[:, 1])


def usual_resource_blocks(subbands: int) -> int:
    return min(_BLOCKS_PER_SUBBAND * subbands, WIDEST_CARRIER)


@dataclass(frozen=True, kw_only=True)
class Scheduling:
    """The arguments of `Scheduler` that have these names."""

    layers: int = 16
    mcs_table: str = "256qam"
    target_block_errors: float = 0.1
    resource_blocks: int | None = None
    fairness_window: int = 100

    def __post_init__(self) -> None:
        count("layers", self.layers)
        choice("mcs_table", self.mcs_table, MCS_TABLES)
        count("fairness_window", self.fairness_window, least=2)
        if self.resource_blocks is not None:
            count("resource_blocks", self.resource_blocks, most=_MOST_BLOCKS)
        if not quantity("target_block_errors", self.target_block_errors, positive=True) < 1:
            raise ValueError(
                "target_block_errors must be a share below 1, such as 0.1, "
                f"got {self.target_block_errors}"
            )

    def link_settings(self, shape: Shape, max_rate: float | None = None) -> _core.LinkSettings:
        return _core.LinkSettings(
            min(self.layers, shape.users),
            self.resource_blocks or usual_resource_blocks(shape.subbands),
            self.mcs_table == "256qam",
            float(self.target_block_errors),
            rate_cap("pricing", max_rate).get("max_rate", math.inf),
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

    def __init__(self, shape: Shape, scheduling: Scheduling, max_rate: float | None = None) -> None:
        self._compiled = _core.LinkAdapter(shape.users, scheduling.link_settings(shape, max_rate))

    def grant(
        self,
        slot: int,
        users: IntArray,
        sinr_db: RealArray,
        ages: RealArray,
        queues: RealArray,
        data_elements: int,
    ) -> Schemes:
        """Each array has a number for each of `users`. Ages are in sounding periods.

        A user whose SINR is hopeless is left out.
        """
        lists = users.tolist(), sinr_db.tolist(), ages.tolist(), queues.tolist()
        return Schemes(*self._compiled.grant(slot, *lists, data_elements))

    def acknowledge(self, slot: int, decoded: ArrayLike) -> None:
        self._compiled.acknowledge(slot, checked_outcomes(decoded))
