"""Plays a trace through controllers at the pace of a radio, and scores what they send."""
