"""The edge service's client, and what 5G stacks and radio units speak."""

from cobeam.edge.client import Answer, Client, FronthaulAnswer, GrantAnswer
from cobeam.edge.encoder import Encoder
from cobeam.edge.protocol import Message
from cobeam.edge.radio_unit import RadioUnit
from cobeam.edge.srs_decoder import SrsDecoder, UserSounding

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
