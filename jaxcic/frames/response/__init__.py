"""The read-out response, which mixes each pixel with those read just before it: measured, and undone."""
