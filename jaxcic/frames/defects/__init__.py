"""One module for each defect of real frames. docs/defects.md describes them."""
