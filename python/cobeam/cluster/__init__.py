"""Message exchange between the nodes of a distributed method."""
