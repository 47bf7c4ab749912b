import io

import pytest

from bgrasp_pyg.inference.running.progress import progress_bar, skip


@pytest.mark.parametrize(
    ("is_terminal", "updates"), [(True, range(250, 310)), (False, range(10, 20))]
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


def test_resumed_work_does_not_count_toward_the_rate(monkeypatch):
    monkeypatch.setattr("sys.stderr", stream := io.StringIO())
    seconds = 0
    monkeypatch.setattr("tqdm.std.time", lambda: seconds)
    with progress_bar("NUTS", "draws", total=1000) as bar:
        skip(bar, 800)
        seconds += 50
        bar.update(100)
    assert "900/1000" in stream.getvalue() and " 2.00 draws/s" in stream.getvalue()
