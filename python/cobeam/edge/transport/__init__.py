"""What carries messages between a radio and the service: shared memory or ZeroMQ."""
