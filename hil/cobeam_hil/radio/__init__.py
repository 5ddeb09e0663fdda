"""All that simulates a radio: soundings, traffic, the fate of a block, and injected faults."""
