"""Soundings in FAPI's SRS.indication."""
