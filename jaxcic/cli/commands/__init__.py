"""The commands, each a function of its name. The public names that they call load on first use."""
