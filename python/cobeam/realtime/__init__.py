"""The slot-rate controller and the clock that paces it."""
