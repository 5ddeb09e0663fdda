"""Channels in general-purpose files of arrays, and in cobeam's own format."""
