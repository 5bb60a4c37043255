import pytest

import demand_fit
import tolls

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_three_tolls_win_most_of_what_any_routing_could():
    best, times, least = tolls.main()
    assert (best >= 0).all() and times == sorted(times, reverse=True)
    assert least - 1e-6 <= times[-1] <= least + 0.2 * (times[0] - least)


def test_the_fit_finds_the_demand_behind_the_prices():
    assert demand_fit.main() == pytest.approx(demand_fit.TRUTH, rel=0.05)
