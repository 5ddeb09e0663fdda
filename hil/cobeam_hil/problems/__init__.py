"""What `cobeam solve` runs: one problem of any family, from a file or a scenario."""
