"""FAPI precoding matrices: one for each station, user and subband."""

import numpy as np

from cobeam.arrays import BoolArray, IntArray
from cobeam.edge.protocol import Bytes, labelled_size
from cobeam.edge.quantise import Quantised

_MOST_LAYERS, _MOST_PORTS = 4, 32  # of the roomiest stack that is known, NVIDIA Aerial
_LARGEST_INDEX = 2**16 - 1  # 0 means no precoding
_HEAD = 6  # bytes: the index, the layers and the ports


class Matrices:
    """Those of neighbouring stations that have the same antennas."""

    def __init__(self, stations: range, antennas: int, dtype: str) -> None:
        self._stations, self._antennas, self._dtype = stations, antennas, dtype

    def size(self, subbands: int, layers: IntArray, streams: int) -> int:
        """The most bytes for so many layers at each station. Refuses what cannot be sent."""
        if streams > _MOST_LAYERS or self._antennas > _MOST_PORTS:
            raise ValueError(
                f"a FAPI matrix holds at most {_MOST_LAYERS} layers and {_MOST_PORTS} ports, but "
                f"station {self._stations[0]} needs {streams} and {self._antennas}; use oran-11"
            )
        users = int((-(-layers // streams)).sum())
        return users * subbands * labelled_size(self._length(streams))

    def _length(self, streams: int) -> int:
        return _HEAD + 4 * streams * self._antennas

    def pack(self, weights: Quantised, is_sent: BoolArray, streams: int, slot: int) -> Bytes:
        """Labelled matrices, for each user of whom a station sends a layer."""
        parts, subbands, stations, _ = weights.codes.shape
        station, user = np.nonzero(is_sent.reshape(stations, -1, streams).any(axis=2))
        length = self._length(streams)
        fields = [
            *(("station", "<u2"), ("layer", "<u2"), ("length", "<u4")),
            *(("index", "<u2"), ("layers", "<u2"), ("ports", "<u2")),
        ]
        record = np.dtype([*fields, ("weights", self._dtype, (streams, parts)), ("zero", "<u2")])
        out = np.zeros((len(user), subbands), record)
        out["station"] = station[:, None] + self._stations.start
        out["layer"], out["length"] = user[:, None] * streams, length
        out["index"] = 1 + user[:, None] * subbands + np.arange(subbands)
        out["layers"], out["ports"] = streams, self._antennas
        by_user = weights.codes.reshape(parts, subbands, stations, -1, streams)
        out["weights"] = by_user.transpose(2, 3, 1, 4, 0)[station, user]
        return out.view(np.uint8)


def check_indices(subbands: int, users: int) -> None:
    if subbands * users > _LARGEST_INDEX:
        raise ValueError(
            f"FAPI numbers at most {_LARGEST_INDEX} matrices in a cell, and {users} users on "
            f"{subbands} subbands need {subbands * users}"
        )
