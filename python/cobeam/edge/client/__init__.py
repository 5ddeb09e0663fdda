"""A radio's end of the protocol."""

from cobeam.edge.client.client import Answer, Client, FronthaulAnswer, GrantAnswer

__all__ = ["Answer", "Client", "FronthaulAnswer", "GrantAnswer"]
