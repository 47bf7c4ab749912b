import io

import pytest

from bgrasp_pyg.inference.progress import progress_bar


@pytest.mark.parametrize(
    ("is_terminal", "updates"), [(True, range(250, 310)), (False, range(5, 15))]
)
def test_a_log_gets_far_fewer_updates_than_a_terminal(monkeypatch, is_terminal, updates):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr("sys.stderr", stream)
    seconds = 0
    monkeypatch.setattr("tqdm.std.time", lambda: seconds)
    with progress_bar("NUTS", "draws", total=300) as bar:
        for _ in range(300):
            seconds += 1
            bar.update()
    assert stream.getvalue().count("NUTS") in updates
