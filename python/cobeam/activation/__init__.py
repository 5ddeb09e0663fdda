"""Which stations transmit: least power under SINR targets, and sparse weighted sum rate."""
