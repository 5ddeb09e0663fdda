"""What a command line names, a file or a scenario, opened as a trace or inspected."""
