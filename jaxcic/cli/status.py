"""Exit statuses of a command that gave no verdict. 0 and 1 mean a valid result and one that is not."""

UNUSABLE_INPUT = 2
INTERNAL_ERROR = 3
# As a shell reports a process that SIGINT or SIGPIPE ended.
INTERRUPTED = 130
OUTPUT_CLOSED = 141
