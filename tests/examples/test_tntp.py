import csv

import numpy as np
import pytest

import tntp
import traffic

NET = """<NUMBER OF ZONES> 3
<NUMBER OF NODES> 4
<FIRST THRU NODE> 4
<NUMBER OF LINKS> 5
<END OF METADATA>

~ Straße\tto\tcapacity\tlength\ttime\tb\tpower\tspeed\ttoll\ttype\t;
\t1\t2\t1\t1\t1\t0\t0\t0\t0\t1\t;
\t2\t3\t1\t1\t1\t0\t0\t0\t0\t1\t;
\t1\t4\t2\t1\t4\t0.25\t0\t0\t0\t1\t;
\t4\t3\t1\t1\t1\t1\t2.5\t0\t0\t1\t;
\t4\t3\t2\t1\t1\t1.0E+00\t1\t0\t0\t1;
"""
TRIPS = """<NUMBER OF ZONES> 3
<TOTAL OD FLOW> 11.0
<END OF METADATA>

Origin \t1
    1 :  7.0;   2 :  1.0;
    3 :  3.0;
"""


def written(folder, text, encoding="utf-8", name="file.tntp"):
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name


@pytest.mark.parametrize(
    "change, encoding",
    [
        (str, "utf-8-sig"),
        (str, "utf-16"),
        (str, "cp1252"),
        (str.lower, "utf-8"),
        (lambda text: text.replace("\n", "\r\n"), "utf-8"),
        (lambda text: text.replace("\n", "\r"), "utf-8"),
        (lambda text: text.replace("\t", "   ").replace("\n", " \n\n "), "utf-8"),
        (lambda text: text.replace(" ", "\xa0").rstrip(), "utf-8"),
    ],
)
def test_files_saved_in_other_ways_read_the_same(tmp_path, change, encoding):
    network = tntp.read_network(written(tmp_path, change(NET), encoding))
    assert (network.nodes, network.zones, network.first_thru) == (4, 3, 3)
    assert network.head.tolist() == [1, 2, 3, 2, 2]
    assert network.b.tolist() == [0, 0, 0.25, 1, 1]
    demand = tntp.read_trips(written(tmp_path, change(TRIPS), encoding))
    assert demand.tolist() == [[7, 1, 3], [0, 0, 0], [0, 0, 0]]


@pytest.mark.parametrize(
    "read, text, cause",
    [
        (tntp.read_network, NET.replace("0.25", "0,25"), "line 10: B is '0,25'.*decimal point"),
        (tntp.read_network, NET.replace("0.25", "nan"), "line 10: B is 'nan'"),
        (tntp.read_network, NET.replace("\t1\t4\t2", "\t1\t5\t2"), "line 10: the to node is 5"),
        (tntp.read_network, NET.replace("\t4\t3\t2", "\t4\t3\t0"), "line 12: capacity is 0"),
        (tntp.read_network, NET.replace("LINKS> 5", "LINKS> 6"), "line 4: 6 links are declared, but 5"),
        (tntp.read_network, NET[:-22], "line 12: a link has the fields"),
        (tntp.read_network, NET.replace("\t0.25", "\t"), "line 10: B is ''"),
        (tntp.read_network, NET.replace("4\t0.25", "inf\t0.25"), "line 10: free-flow time is 'inf'"),
        (tntp.read_trips, TRIPS.replace("3 :", "9 :").replace("\t1", "3"), "line 7: 9 is not a zone"),
        (tntp.read_network, TRIPS, "Is this a net file"),
        (tntp.read_network, "", "no <END OF METADATA>"),
        (tntp.read_trips, NET, "line 8: expected 'Origin i'"),
        (tntp.read_trips, TRIPS.replace("3 :", "2 :"), "line 7: .* given twice"),
        (tntp.read_trips, TRIPS.replace("3.0;", "-3.0;"), "line 7: the demand is -3.0"),
        (tntp.read_trips, TRIPS[:-14], "line 2: the total is 11.0, but the demands add up to 8"),
        (tntp.read_flows, "From To Volume Cost\n1 2 3\n", "line 2: expected from, to, volume and cost"),
    ],
)
def test_a_bad_file_names_the_line_and_the_cause(tmp_path, read, text, cause):
    with pytest.raises(tntp.FormatError, match=cause):
        read(written(tmp_path, text))


def test_routes_avoid_zones_with_mixed_powers_and_parallel_links(tmp_path, capsys):
    volumes = traffic.main([str(written(tmp_path, NET)), str(written(tmp_path, TRIPS, name="trips"))])
    np.testing.assert_allclose(volumes, [1, 0, 3, 1, 2], atol=1e-4)
    assert "total cost: 22.00" in capsys.readouterr().out.replace("21.9999", "22.00")


def test_demand_with_no_route_is_named(tmp_path, capsys):
    trips = written(tmp_path, TRIPS.replace("Origin \t1", "Origin 3"), name="trips")
    with pytest.raises(SystemExit):
        traffic.main([str(written(tmp_path, NET)), str(trips)])
    assert "from zone 3 to 1, but no route" in capsys.readouterr().err


GAPS_NET = """<NUMBER OF ZONES> {zones}
<NUMBER OF NODES> 4
<NUMBER OF LINKS> 4
<END OF METADATA>
\t70\t3000000000\t1\t1\t1\t1\t1\t0\t0\t1\t;
\t3000000000\t500\t1\t1\t1\t0\t1\t0\t0\t1\t;
\t70\t9\t1\t1\t2\t0.5\t1\t0\t0\t1\t;
\t9\t500\t1\t1\t1\t0\t1\t0\t0\t1\t;
"""
GAPS_TRIPS = "<NUMBER OF ZONES> 2\n<END OF METADATA>\nOrigin 70\n500 : 5;\n"


@pytest.mark.parametrize("zones", [3, 4])
@pytest.mark.parametrize("first_thru, flows", [("", [3, 3, 2, 2]), ("<FIRST THRU NODE> 10\n", [5, 5, 0, 0])])
def test_node_numbers_with_gaps(tmp_path, capsys, zones, first_thru, flows):
    net = written(tmp_path, first_thru + GAPS_NET.format(zones=zones))
    volumes = traffic.main([str(net), str(written(tmp_path, GAPS_TRIPS, name="trips"))])
    np.testing.assert_allclose(volumes, flows, atol=1e-4)
    assert capsys.readouterr().out.splitlines()[1].split()[:2] == ["70", "3000000000"]


def test_trips_with_gaps_are_placed_by_the_networks_zones(tmp_path):
    trips = written(tmp_path, GAPS_TRIPS, name="trips")
    assert tntp.read_trips(trips).tolist() == [[0, 5], [0, 0]]
    with pytest.raises(tntp.FormatError, match="line 4: 500 is not a zone"):
        tntp.read_trips(trips, tntp.read_network(written(tmp_path, GAPS_NET.format(zones=2))))


@pytest.mark.parametrize("fields", ["1\t0.0\tinf", "0\t0.0\t", "0\t1\t0.0"])
def test_a_link_with_no_defined_cost_is_free_with_a_warning(tmp_path, fields):
    text = GAPS_NET.format(zones=4).replace("\t9\t1\t1\t2", f"\t9\t{fields}")
    with pytest.warns(UserWarning, match="line 7: .* free"):
        network = tntp.read_network(written(tmp_path, text))
    assert traffic.link_costs(network, np.ones(4)).tolist() == [2, 1, 0, 1] and network.b[2] == 0.5


def published(data, name):
    folder = data / "tntp"
    with open(folder / "reference.csv") as file:
        row = next(row for row in csv.DictReader(file) if row["name"] == name)
    network, demand = (
        tntp.read_network(folder / f"{name}_net.tntp"),
        tntp.read_trips(folder / f"{name}_trips.tntp"),
    )
    return network, demand, tntp.read_flows(folder / row["flow_file"]), row


@pytest.mark.parametrize("name", ["Braess", "SiouxFalls", "Anaheim", "Barcelona"])
def test_published_flows_have_the_published_cost_and_no_gap(data, name):
    network, demand, best, row = published(data, name)
    assert traffic.link_costs(network, best) @ best == pytest.approx(float(row["total_cost"]), rel=1e-9)
    assert abs(traffic.relative_gap(network, demand, best)) < 1e-9


def test_sioux_falls_matches_the_best_known_flows(data):
    volumes = traffic.main([str(data / "tntp" / f"SiouxFalls_{kind}.tntp") for kind in ("net", "trips")])
    best = published(data, "SiouxFalls")[2]
    assert np.linalg.norm(volumes - best) <= 1e-4 * np.linalg.norm(best)


def test_beckmanns_program_has_the_published_objective(data):
    network, demand, _, row = published(data, "SiouxFalls")
    problem, _ = traffic.beckmann(network, demand)
    assert problem.solve(solver="CLARABEL") == pytest.approx(float(row["objective"]), rel=1e-6)
