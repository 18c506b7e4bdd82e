"""Each command is a function of the same name. What it calls as `jaxcic.NAME` is imported on first use."""
