"""Where a slot's time goes, and which slot length a machine can hold."""
