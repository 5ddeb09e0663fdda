"""The service: its settings, its slot loop, its peers, and what it tells an operator."""
