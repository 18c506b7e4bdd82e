"""Exit statuses of a command that gave no result. A result exits with 0 if it can be trusted, or else 1."""

UNUSABLE_INPUT = 2
INTERNAL_ERROR = 3
# As a shell reports a process that SIGINT or SIGPIPE ended.
INTERRUPTED = 130
OUTPUT_CLOSED = 141
