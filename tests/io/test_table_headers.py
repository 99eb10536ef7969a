"""Users tables with the headers that simulators and ray tracers write."""

import pytest
from support.users_files import from_table

from torchra import InputError, InputWarning

pytestmark = pytest.mark.filterwarnings("error::torchra.InputWarning")

USERS = [[[30.5, 40, 1.5], [-20, 60.25, 1.5]]]
INSITE = "# <Transmitter Set: Tx: 1 mast - Point 1>\n# <Receiver Set: Rx: 2 street>\n"
INSITE += "# <X(m)> <Y(m)> <Z(m)> <Distance(m)> <Mean Time Of Arrival(s)>\n"
INSITE += "1 30.5 40 1.5 69.8 2.3e-7\n2 -20 60.25 1.5 79.9 2.7e-7\n"


@pytest.mark.parametrize("user", ["rx_{}", "ue_{}", "UE {} (m)", "{}_rx", "RxPos{}", "ue{}_m", "user.location.{}"])
@pytest.mark.parametrize("mast", ["tx_{}", "bs_{}", "{} (TX)", "{}_bs", "bs_rx_{}", "ue_velocity_{}"])
def test_only_the_users_columns_are_read(tmp_path, user, mast):
    header = ",".join(["rx_id", *map(mast.format, "xyz"), *map(user.format, "xyz")])
    assert from_table(tmp_path, f"{header}\n1,7,8,9,30.5,40,1.5\n2,7,8,9,-20,60.25,1.5\n").users.tolist() == USERS


@pytest.mark.parametrize(
    "text",
    [
        INSITE,
        f"```text\n{INSITE}```\n",
        INSITE.replace("# <X", "# <number> <X"),
        INSITE.replace("\n1 ", "\n").replace("\n2 ", "\n"),
        INSITE.replace("<X(m)>", "<X (cm)>").replace("30.5", "3050").replace("-20", "-2000"),
        "<X(m)>\t<Y(m)>\t<Z(m)>\n1\t30.5\t40\t1.5\t\n2\t-20\t60.25\t1.5\t\n",
    ],
)
def test_wireless_insite_tables(tmp_path, text):
    assert from_table(tmp_path, text).users.tolist() == USERS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Site 7\ntx_x,tx_y,tx_z\n1,2,3\n", "line 2: the header 'tx_x,tx_y,tx_z' .* users' x, y, z;"),
        ("Survey\n\neast;north;up\n1,5;2;3\n", "line 3: the header 'east;north;up'"),
        ("rx_x,rx_y,tx_z\n1,2,3\n", "the users' z;"),
        ("x,y,z,rx_x,rx_y,rx_z\n1,2,3,4,5,6\n", "'x' and 'rx_x'"),
        ("ue_x,ue_y,ue_z,rx_x,rx_y,rx_z\n1,2,3,4,5,6\n", "'ue_x' and 'rx_x'"),
        ("rx_x (yd),rx_y,rx_z\n1,2,3\n", "unknown unit"),
        ("x,y,z\nkm,km,m\n1,2,3\n", "line 2 has no number .* units"),
        ("x y z\n1 2 3 4\n", "name every column$"),
        (INSITE + "3 10 20 1.5 70\n", "line 6 has 5 cells"),
        (INSITE.replace("<Distance(m)>", "<Distance(m)> <Phase(deg)>"), "may be x or the number of the point"),
    ],
)
def test_refusals_show_what_was_found(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        from_table(tmp_path, text)


@pytest.mark.parametrize("name", ["time", "t [s]", "Timestamp", "frame_id", "snapshotIdx", "sim_time_ms"])
def test_times_that_are_merged_into_one_drop_get_a_warning(tmp_path, name):
    with pytest.warns(InputWarning, match="merged into one drop") as caught:
        drops = from_table(tmp_path, f"{name},x,y,z\n0,30.5,40,1.5\n1,-20,60.25,1.5\n")
    assert name in str(caught[0].message)
    assert drops.users.tolist() == USERS


def test_a_time_that_is_the_same_within_each_drop_gets_none(tmp_path):
    assert len(from_table(tmp_path, "drop,time,x,y,z\na,0,1,9,0\na,0.0,2,9,0\nb,1,3,9,0\n")) == 2
