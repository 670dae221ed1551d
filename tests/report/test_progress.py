from types import SimpleNamespace

from mcengine.report import progress


def test_time_left_leaves_out_the_wait_for_the_first_block(monkeypatch, capsys):
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=iter([0, 3600, 3605, 3620, 3700]).__next__))
    with progress.progress_display(shown=True) as display:
        for done in (9, 10, 15, 30, 120):
            display("draws", done, 120)
    assert capsys.readouterr().err.splitlines() == [
        "draws: 9 of 120 blocks already in the store",
        "draws: 30 of 120 blocks, 0:01:30 left",
        "draws: 120 of 120 blocks in 3700.0 s",
    ]


def test_a_command_in_a_notebook_gets_lines(monkeypatch, capsys):
    monkeypatch.setenv("JPY_PARENT_PID", "1")
    monkeypatch.setattr(progress.sys.stderr, "isatty", lambda: True)
    with progress.progress_display(shown=True) as display:
        display("draws", 0, 2)
    assert capsys.readouterr().err == "draws: 0 of 2 blocks\n"
