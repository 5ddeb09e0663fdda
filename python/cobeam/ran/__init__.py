"""What 5G stacks and radio units speak. `cobeam.edge` exports the public names."""
