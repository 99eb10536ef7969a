"""Sites from a table, and the column of a users table that says which site serves whom."""

import math

import numpy as np
import pytest

from torchra import InputError, InputWarning, load_scenario
from torchra.io.limits import MAX_SITES
from torchra.io.scenarios.resolved import write_scenario
from torchra.io.scenarios.sites_table import read_sites

pytestmark = pytest.mark.filterwarnings("error::torchra.InputWarning")

ROWS = "10.5,20,25,90,30\n-300,40,32.5,180,0\n"
TABLE = f"x,y,z,bearing,downtilt\n{ROWS}"
POSITIONS = [(10.5, 20, 25), (-300, 40, 32.5)]
# By the compass: east and 30 degrees down, and south. By 3GPP: +y and 30 degrees down, and -x.
NORMALS = {"compass": [(3**0.5 / 2, 0, -0.5), (0, -1, 0)], "3gpp": [(0, 3**0.5 / 2, -0.5), (-1, 0, 0)]}


@pytest.fixture
def read(tmp_path):
    def read(text, bearings="compass", encoding="utf-8"):
        (tmp_path / "sites.csv").write_bytes(text.encode(encoding))
        return read_sites(tmp_path / "sites.csv", bearings)

    return read


def assert_sites(sites, convention="compass"):
    np.testing.assert_allclose([site.position_m for site in sites], POSITIONS, atol=1e-12)
    np.testing.assert_allclose([site.normal for site in sites], NORMALS[convention], atol=1e-12)


@pytest.mark.parametrize(
    ("name", "key", "convention"),
    [
        ("bearing", "compass", "compass"),
        ("bearing", "3gpp", "3gpp"),
        ("compass_bearing_deg", None, "compass"),
        ("Azimuth (° clockwise from north)", None, "compass"),
        ("Azimuth [°N]", "compass", "compass"),
        ("Bearing3GPP", None, "3gpp"),
        ("bearing (3GPP)", None, "3gpp"),
        ("az (ccw from east)", "3gpp", "3gpp"),
    ],
)
def test_the_key_or_the_header_gives_the_convention(read, name, key, convention):
    assert_sites(read(TABLE.replace("bearing", name), key), convention)


@pytest.mark.parametrize(
    "header",
    [
        "Easting (m),Northing (m),Antenna Height (m AGL),Azimuth (°),Mechanical Tilt (°)",
        "site_x,site_y,site_z,site_az,mech_downtilt_deg",
        "TxPosX,TxPosY,AntennaHeight,TxHeading,MechTilt",
        "bsx,bsy,antennaheight,azimuth_angle,M-Tilt",
        "X (East),Y (North),Height above ground [m],AZIMUTH,Down tilt",
    ],
)
def test_planners_names(read, header):
    assert_sites(read(f"{header}\n{ROWS}"))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Plan 7\r\n\r\n" + TABLE.replace(",", ";").replace(".", ","), "utf-16"),
        ("# " + TABLE.replace(",", "  "), "utf-8-sig"),
        ("x\ty\tz\taz (°)\ttilt\n10.5\t20\t25\t90°\t30 °\n\n-300\t40\t32.5\t-180\t0\n", "cp1252"),
        (
            f"x (km),y,z (cm),az (rad),tilt_rad\n.0105,20,2500,{math.pi / 2},{math.pi / 6}\n-.3,40,3250,{math.pi},0",
            "ascii",
        ),
        ("rx_x,tower height,azimuth beamwidth," + TABLE.replace("\n", "\n1,2,65,", 2), "ascii"),
    ],
)
def test_tables_as_people_save_them(read, text, encoding):
    assert_sites(read(text, encoding=encoding))


@pytest.mark.parametrize(
    ("text", "key", "message"),
    [
        (TABLE, None, r'"compass" counts from north \(\+y\) clockwise.*"3gpp" counts from \+x towards \+y'),
        (TABLE.replace("bearing", "az (clockwise)"), None, "does not say how"),
        (TABLE.replace("bearing", "az (clockwise)"), "3gpp", "contradicts"),
        (TABLE.replace("bearing", "compass bearing"), "3gpp", "contradicts"),
        (TABLE.replace("bearing", "bearing_3gpp"), "compass", "contradicts"),
        (TABLE.replace("bearing", "az (ccw from north)"), "compass", "fits neither"),
        (TABLE.replace("bearing", "az (magnetic north)"), "compass", "'magnetic' in"),
        (TABLE.replace("bearing", "az (gon)"), "compass", "'gon' in"),
        (TABLE.replace("bearing", "az (deg, compass)"), "compass", "close its bracket"),
        (TABLE.replace("bearing", "az (rad)"), "compass", "line 2: .* over a full turn"),
        (TABLE.replace("bearing", "az_deg (rad)"), "compass", "two units"),
        (TABLE.replace("downtilt", "tilt (positive up)"), "compass", "'up' in"),
        (TABLE.replace("downtilt", "tilt (%)"), "compass", "'%' in"),
        (TABLE.replace("downtilt", "heading"), "compass", "two columns could be the sites' bearing"),
        (TABLE.replace(",90,30", ",90,90"), "compass", "line 2: .* straight down has no bearing"),
        (TABLE.replace(",180,", ",,"), "compass", "line 3: bearing is empty"),
        (TABLE + "Total,60,57.5,270,30\n", "compass", "line 4 is a total or a mean, not a site"),
        ("x,y,z\n1,2,3\n", "compass", "no column holds bearings"),
        ("x,y,z,tilt\n1,2,3,4\n", None, "a downtilt needs the bearing"),
        ("lat,lon,height\n52.5,13.4,25\n", None, "latitude and longitude"),
        ("x,y,elevation\n1,2,3\n", None, "no column for the sites' z"),
        ("rx_x,rx_y,rx_z\n1,2,3\n", None, "no column for the sites' x, y, z"),
        ("x (northing),y (easting),z\n1,2,3\n", None, "unknown unit"),
        ("x;y;z\n1.234;2;3\n", None, "ambiguous"),
        ("x,y,z\n1e10,2,3\n", None, "give metres"),
        ("x,y,z\n", None, "a header but no site"),
        ("site id x y z power\n1 10 20 25 43\n", None, "fewer cells than the header has words"),
    ],
)
def test_refusals(read, text, key, message):
    with pytest.raises(InputError, match=message):
        read(text, key)


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        *((name, "pattern file") for name in ("Electrical Tilt", "E-Tilt", "eTilt", "Tilt (electrical)", "RET")),
        *((name, "height of the ground") for name in ("Elevation", "ground height", "Altitude (m)")),
        *((name, "name it 'bearing' or 'downtilt'") for name in ("total tilt", "uptilt", "azimtuh", "AZ1", "yaw")),
        ("roll_deg", "array.roll_deg"),
    ],
)
def test_columns_that_may_matter_are_not_dropped_in_silence(read, name, advice):
    with pytest.warns(InputWarning, match=f"is not used; .*{advice}"):
        (site,) = read(f"x,y,z,bearing,{name}\n1,2,3,0,8\n")
    assert (site.position_m, site.normal) == ((1, 2, 3), (0, 1, 0))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0,0,9,0,1\n0,0,9,2.09,1\n", "look like radians"),
        ("0,0,9,0,-4\n0,0,9,120,0\n", "a negative tilt points up"),
        ("0,0,9,0,4\n0,0,9,120,4\n0,0,9,360,4\n", "lines 2 and 4 give two sites the same"),
    ],
)
def test_unlikely_values_get_a_warning(read, rows, message):
    with pytest.warns(InputWarning, match=message):
        read(f"x,y,z,bearing,tilt\n{rows}")


def test_the_limit_of_sites(read):
    text = "x,y,z\n" + "".join(f"{100 * number},0,25\n" for number in range(MAX_SITES))
    assert len(read(text, None)) == MAX_SITES
    with pytest.raises(InputError, match=f"line {MAX_SITES + 2}: .* limit of {MAX_SITES} sites"):
        read(text + "0,100,25\n", None)


def test_the_sector_that_faces_a_user_serves_it(tmp_path):
    (tmp_path / "sites.csv").write_text("x,y,z,azimuth\n0,0,25,0\n0,0,25,120\n0,0,25,240\n")
    south_west, north, south_east = [-80, -50, 1.5], [0, 90, 1.5], [80, -50, 1.5]
    sites = {"file": tmp_path / "sites.csv", "bearings": "Compass"}
    scenario = load_scenario({"sites": sites, "drops": [{"users_m": [south_west, north, south_east]}]})
    assert scenario.drops.serving(scenario.array).tolist() == [[2, 0, 1]]


def test_without_bearings_the_sites_have_the_normal_of_the_array(tmp_path):
    (tmp_path / "sites.csv").write_text("x,y,z\n0,0,25\n200,0,25\n")
    keys = {"sites": {"file": tmp_path / "sites.csv"}, "array": {"normal": [1, 0, 0]}, "random": {"drops": 1}}
    assert [site.normal for site in load_scenario(keys).array.sites] == [(1, 0, 0)] * 2


TWO_SITES = [{"position_m": [0, 0, 25]}, {"position_m": [200, 0, 25]}]
USERS = "drop,x,y,z,serving\na,10,50,1.5,1\nb,190,50,1.5,0.0\na,180,60,1.5,\n"


def with_users(folder, text, sites=TWO_SITES):
    (folder / "users.csv").write_text(text)
    return load_scenario({"sites": sites, "users": {"file": folder / "users.csv"}})


@pytest.mark.parametrize("name", ["serving", "Serving Site"])
def test_serving_overrides_the_nearest_site(tmp_path, name):
    scenario = with_users(tmp_path, USERS.replace("serving", name))
    assert scenario.drops.given_serving.tolist() == [[1, -1], [0, -1]]
    assert scenario.drops.serving(scenario.array)[scenario.drops.present].tolist() == [1, 1, 0]


@pytest.mark.parametrize("cell", ["2", "-1", "0.5", "north"])
def test_serving_must_be_the_number_of_a_site(tmp_path, cell):
    with pytest.raises(InputError, match=f"line 3: serving = '{cell}' is not a site; .* from 0 to 1"):
        with_users(tmp_path, USERS.replace("0.0", cell))


def test_two_columns_of_serving_sites_are_refused(tmp_path):
    with pytest.raises(InputError, match="two columns could be the users' serving site"):
        with_users(tmp_path, USERS.replace("serving", "serving,serving_site"))


def test_with_one_site_any_column_named_serving_still_loads(tmp_path):
    with pytest.warns(InputWarning, match="there is one site"):
        scenario = with_users(tmp_path, "x,y,z,serving,serving\n10,50,1.5,LTE,7\n", TWO_SITES[:1])
    assert scenario.drops.given_serving is None


@pytest.mark.parametrize("name", ["serving_cell", "Site ID"])
def test_identifiers_of_cells_are_not_taken_for_numbers_of_sites(tmp_path, name):
    with pytest.warns(InputWarning, match="name it 'serving'"):
        assert with_users(tmp_path, USERS.replace("serving", name)).drops.given_serving is None


def test_serving_survives_the_users_table_of_a_large_scenario(tmp_path, monkeypatch):
    monkeypatch.setattr("torchra.io.scenarios.resolved._MOST_LISTED_USERS", 2)
    write_scenario(tmp_path, with_users(tmp_path, USERS))
    assert (tmp_path / "scenario.users.csv").exists()
    assert load_scenario(tmp_path / "scenario.json").drops.given_serving.tolist() == [[1, -1], [0, -1]]
