"""Work on several frames at once."""

import pytest

from jaxcic.frames import parallel


@pytest.mark.parametrize("cores", [1, 2, 64])
def test_results_keep_their_order_and_few_items_are_read_ahead(monkeypatch, cores):
    """This bounds the memory on any number of threads."""
    monkeypatch.setattr(parallel, "usable_cores", lambda: cores)
    read = []

    def items():
        for number in range(100):
            read.append(number)
            yield number

    for done, result in enumerate(parallel.mapped(lambda number: -number, items())):
        assert result == -done
        assert len(read) - done <= 6
    assert done == 99
