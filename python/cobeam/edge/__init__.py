"""The edge service's client, and the encodings of precoders for the fronthaul."""

from cobeam.edge.client import Answer, Client
from cobeam.edge.encoder import Encoder

__all__ = ["Answer", "Client", "Encoder"]
