"""The sizes and limits of FAPI precoding matrices: one for each station, user and subband."""

from collections.abc import Sequence

from cobeam.arrays import IntArray
from cobeam.ran.messages import labelled_size

_MOST_LAYERS, _MOST_PORTS = 4, 32  # of the roomiest stack that is known, NVIDIA Aerial
_LARGEST_INDEX = 2**16 - 1  # 0 means no precoding
_HEAD = 6  # bytes: the index, the layers and the ports


def size(antennas: Sequence[int], subbands: int, users: int, streams: int, layers: IntArray) -> int:
    """The most bytes for so many layers at each station. Refuses what cannot be sent."""
    if subbands * users > _LARGEST_INDEX:
        raise ValueError(
            f"FAPI numbers at most {_LARGEST_INDEX} matrices in a cell, and {users} users on "
            f"{subbands} subbands need {subbands * users}"
        )
    total = 0
    for station, (ports, sent) in enumerate(zip(antennas, layers.tolist(), strict=True)):
        if streams > _MOST_LAYERS or ports > _MOST_PORTS:
            raise ValueError(
                f"a FAPI matrix holds at most {_MOST_LAYERS} layers and {_MOST_PORTS} ports, but "
                f"station {station} needs {streams} and {ports}; use oran-11"
            )
        total += -(-sent // streams) * subbands * labelled_size(_HEAD + 4 * streams * ports)
    return total
