"""The edge service's client, and what 5G stacks and radio units speak."""

import sys

from cobeam.edge.client import Answer, Client, FronthaulAnswer, GrantAnswer
from cobeam.ran.encoder import Encoder
from cobeam.ran.messages import Message
from cobeam.ran.oran.radio_unit import RadioUnit
from cobeam.ran.srs.decoder import SrsDecoder, UserSounding

__all__ = [
    "Answer",
    "Client",
    "Encoder",
    "FronthaulAnswer",
    "GrantAnswer",
    "Message",
    "RadioUnit",
    "SrsDecoder",
    "UserSounding",
]

# Pickles of release 16b0ee4 find their classes under these names of modules.
sys.modules |= {
    f"{__name__}.{then}": sys.modules[f"cobeam.ran.{now}"]
    for then, now in {
        "encoder": "encoder",
        "packer": "packer",
        "protocol": "messages",
        "radio_unit": "oran.radio_unit",
        "seats": "srs.rnti_table",
        "srs_band": "srs.band",
        "srs_decoder": "srs.decoder",
    }.items()
}
