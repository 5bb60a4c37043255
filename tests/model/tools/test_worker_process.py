import pytest

# The worker finds jobs by name, which it cannot do for a test module.
from compare_jobs import crash, fail, print_and_add, sleep
from fbhf_model.tools.compare.worker import JobFailed, TimeIsUp, Worker


def test_a_job_that_hangs_fails_or_crashes_leaves_the_worker_usable():
    with Worker() as worker:
        assert worker.run(print_and_add, 1, 2, limit=0.2) == 3
        with pytest.raises(JobFailed, match="ValueError: no good"):
            worker.run(fail)
        with pytest.raises(TimeIsUp):
            worker.run(sleep, 600, limit=0.05)
        with pytest.raises(JobFailed, match="exit code 3"):
            worker.run(crash)


def test_what_start_up_prints_does_not_reach_the_replies(tmp_path, monkeypatch):
    hook = "import os; print('hello', flush=True); os.write(1, b'\\x80\\x04 no newline'); print('buffered')"
    (tmp_path / "sitecustomize.py").write_text(hook)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with Worker() as worker:
        assert worker.run(print_and_add, 4, 5) == 9
