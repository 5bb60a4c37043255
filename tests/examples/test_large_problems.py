import pytest


def test_deblurring_lowers_the_error(tmp_path, monkeypatch, capsys):
    pytest.importorskip("pylops")
    import deblur

    monkeypatch.chdir(tmp_path)
    before, after = deblur.main(side=112)
    assert after < 0.8 * before and "status: optimal" in capsys.readouterr().out
    assert (tmp_path / "deblur.png").exists()


def test_huber_regression_on_a_cluster_ignores_the_failed_sensor(capsys):
    pytest.importorskip("distributed")
    import dask_regression

    squares, huber = dask_regression.main(rows=20_000, ingredients=10)
    assert huber < min(5e-3, squares / 5) and capsys.readouterr().out.count(": optimal,") == 2
