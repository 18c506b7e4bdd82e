"""One module for each defect of real frames. docs/reference/defects.md describes them."""
