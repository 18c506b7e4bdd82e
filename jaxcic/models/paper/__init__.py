"""The formulas of Ludwick (2025), evaluated directly. `jaxcic.paper` exports them."""
