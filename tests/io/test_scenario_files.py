import json
import math
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from scipy.stats import kstest
from support import oracle
from support.users_files import from_table
from torch.testing import assert_close

import torchra
from torchra import InputError, load_scenario

TOML = "# Café\n[radio]\npower_dbm = 20\n[[drops]]\nusers_m = [[30.5, 40, 1.5], [-20, 60.25, 1.5]]\nweights = [1, 2]\n"
JSON = json.dumps(
    {"radio": {"power_dbm": 20}, "drops": [{"users_m": [[30.5, 40, 1.5], [-20, 60.25, 1.5]], "weights": [1, 2]}]},
    indent=1,
)
CSV = "x,y,z,weight\n30.5,40,1.5,1\n-20,60.25,1.5,2\n"
USERS = [[[30.5, 40, 1.5], [-20, 60.25, 1.5]]]


def test_defaults_are_the_papers_setting():
    problem = load_scenario()
    assert (len(problem), problem.users, problem.array.elements) == (48, 6, 9)
    assert (problem.power, problem.noise, problem.array.frequency) == pytest.approx((1e-2, 1e-11, 2.4e9), rel=1e-12)
    assert torch.equal(load_scenario(oracle.ROOT / "examples/paper.toml").drops.users, problem.drops.users)


def test_random_drops_are_uniform_by_area_and_stable():
    drops = oracle.scenario(500).drops
    x, y, z = drops.users.flatten(0, 1).T
    for uniform in ((x * x + y * y) / 100**2, torch.atan2(y, x) / math.pi, (drops.clusters[..., 2].flatten() - 5) / 25):
        assert kstest(uniform, "uniform").pvalue > 0.01
    assert (z == 1.5).all()
    assert torch.equal(oracle.scenario(3, random__clusters=1, random__users=2).drops.users, drops.users[:3, :2])
    assert not torch.equal(oracle.scenario(3, random__seed=1).drops.users, drops.users[:3])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_encodings(tmp_path, encoding, line_end):
    for name, text in {"a.toml": TOML, "a.json": JSON, "b.TOML": TOML.replace("power_dbm", '"Power (dBm)"')}.items():
        (tmp_path / name).write_bytes(text.replace("\n", line_end).encode(encoding))
        problem = load_scenario(tmp_path / name)
        assert (problem.drops.users.tolist(), problem.power) == (USERS, pytest.approx(0.1))
    assert from_table(tmp_path, ("Café\n" + CSV).replace("\n", line_end), encoding).users.tolist() == USERS


@pytest.mark.parametrize(
    "text",
    [
        CSV.replace(",", ";").replace(".", ","),
        CSV.replace(",", "\t"),
        CSV.replace(",", "   "),
        "sep=;\n" + CSV.replace(",", ";"),
        "Users (x, y, z) of site 7\n\n" + CSV.replace("\n", "\n,,,\n\n"),
        ' X (m) , y_m,"Z [M]", Weight \n30.5, 40 ,1.5,1\n\u221220,60.25,1.5e0,2',
        'name,weight,z,y,x,\n"Doe, J",1,1.5,40,30.5,\nB,2,1.5,60.25,-20,\n',
        'x,y,z,weight\n"30,5",40,"1,5",1\n-20,"60,25","1,5",2\n',
        "x (cm),y,z,weight\n3050,40,1.5,1\n-2000,60.25,1.5,2\n",
        "# x y z weight\n30.5 40 1.5 1\n-20 60.25 1.5 2\n",
    ],
)
def test_tables_as_people_save_them(tmp_path, text):
    drops = from_table(tmp_path, text)
    assert (drops.users.tolist(), drops.weights.tolist()) == (USERS, [[1, 2]])


@pytest.mark.parametrize("number", ["1,230.5", "1.230,5", "1\xa0230,5", "1'230.5"])
def test_thousands_separators_that_leave_no_doubt(tmp_path, number):
    assert from_table(tmp_path, f"x;y;z\n{number};20;3\n").users.tolist() == [[[1230.5, 20, 3]]]


def test_drops_of_a_table_keep_their_order(tmp_path):
    drops = from_table(tmp_path, "drop,x,y,z\n7,1,9,0\n2,2,9,0\n7.0,3,9,0\n")
    assert_close(drops.users[..., 0], torch.tensor([[1, 3], [2, torch.nan]]).double(), equal_nan=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lat,lon,z\n48.1,11.5,2\n", "latitude and longitude"),
        ("x (deg),y (deg),z\n48.1,11.5,2\n", "degrees"),
        ("x (yd),y,z\n1,2,3\n", "unknown unit"),
        ("1,2,3\n", "header"),
        ("x,y,z\n", "no user"),
        ("name,x,y,z\nA,1,2,3\nTotal,1,2,3\n", "line 3 is a total"),
        ("x,y,z,X\n1,2,3,4\n", "two columns"),
        ("x,y,z\n1,2,3\n4,nan,6\n", "line 3: y"),
        ("x,y,z\n1,2\n", "line 2: z is empty"),
        ("x,y,z\n1,5,2,5,3\n", "line 2 has more cells"),
        ("x;y;z\n1.234;20;3\n", "line 2: x = '1.234' is ambiguous"),
        ('x,y,z\n"1,234",20.5,3\n', "ambiguous"),
        ("x,y,z,weight\n1,2,3,-1\n", "line 2: weight"),
        ("drop,x,y,z\n1,1,2,3\n,4,5,6\n", "line 3: the drop cell"),
    ],
)
def test_bad_tables(tmp_path, text, message):
    with pytest.raises(InputError, match=f"users.csv: .*{message}"):
        from_table(tmp_path, text)


def test_a_misspelt_column_is_not_dropped_silently(tmp_path):
    with pytest.warns(torchra.InputWarning, match="wieght"):
        from_table(tmp_path, CSV.replace("weight", "wieght"))


DROP = "[[drops]]\nusers_m = [[30, 40, 1.5], [1, 9, 2]]\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[radio]\npower_db = 3", "'radio.power_db'; did you mean 'power_dbm'"),
        ("power_dbm = 3", r"move it under \[radio\]"),
        ("[radio]\npower_dbm = nan", "radio.power_dbm = nan.*finite"),
        ("[radio]\npower_dbm = true", "number"),
        ("[radio]\nfrequency_ghz = 2.4e9", "looks like Hz.*write 2.4"),
        ("[radio]\npower_dbm = 100\nnoise_dbm = -200", "SNR"),
        ("[array]\nmax_steer_deg = 91", "max_steer_deg = 91.* 90"),
        ("[array]\nshape = [3]", r"\[Mx, My\]"),
        ("[array]\nnormal = [0, 0, 0]", "direction"),
        ('[array]\npattern = "tr38901"\ndirectivity = 2', "directivity belongs"),
        ('[array]\npattern = "custom"', "Python"),
        (DROP + "weights = [1, -1]", r"drops\[0\].weights\[1\]"),
        (DROP + "weights = [0, 0]", "drop 0 .*all weights are zero"),
        (DROP + "weights = [1]", "1 values for 2 users"),
        (DROP + "clusters_m = [[5, 5, 5]]\nphases_rad = [[1], [2]]", "1 rows"),
        (DROP + "clusters_m = [[0, 0, 50]]", "cluster 0 is on top of the array"),
        (DROP + "clusters_m = [[1, 9, 2]]", "cluster 0 is on top of user 1"),
        (DROP + "[array]\nposition_m = [1, 9, 2]", "user 1 is on top of the array"),
        (DROP + "[random]", "keep one"),
        (DROP[:30], "not valid TOML"),
        ('{"radio": {}, "radio": {}}', "twice"),
        ("[array]\nshape = [500, 500]", "elements is over the limit"),
        ("[random]\nusers = 5000", "users in a drop is over the limit"),
        ("[random]\ndrops = 9000000\nusers = 200", "GiB"),
    ],
)
def test_bad_scenarios(tmp_path, text, message):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(InputError, match=f"bad.toml: .*{message}"):
        load_scenario(tmp_path / "bad.toml")


def test_sizes_of_real_use_are_within_the_limits():
    from torchra.io.limits import check_size

    assert oracle.scenario(1, array__shape=[64, 64], random__users=256).terms == 4096 * 259
    check_size("", drops=1_000_000, users=6, elements=9, paths=25)


def test_low_snr_warns_and_goes_on():
    with pytest.warns(torchra.InputWarning, match="dBm"):
        assert len(oracle.scenario(radio__noise_dbm=1e-11)) == 3


def save_as_matlab_would(path, arrays, version):
    def trimmed(values):
        shape = [*values.shape, 1, 1]
        while len(shape) > 2 and shape[-1] == 1:
            shape.pop()
        return values.reshape(shape)

    if version == 7:
        scipy.io.savemat(path, {name: trimmed(values) for name, values in arrays.items()}, do_compression=True)
        return
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            stored = trimmed(values).T
            file[name] = (
                np.rec.fromarrays([stored.real, stored.imag], names="real,imag") if np.iscomplexobj(stored) else stored
            )


@pytest.mark.parametrize("version", [7, 7.3])
@pytest.mark.parametrize("sizes", [(2, 3, 4), (2, 3, 1), (2, 1, 1), (1, 1, 1)])
def test_matlab_files(tmp_path, version, sizes):
    save_as_matlab_would(tmp_path / "a.mat", oracle.path_arrays(*sizes), version)
    found, expected = load_scenario({"paths": {"file": tmp_path / "a.mat"}}), oracle.traced(tmp_path, *sizes)
    assert found.array == expected.array
    assert_close(vars(found.drops), vars(expected.drops))


@pytest.mark.parametrize(
    ("change", "keys", "message"),
    [
        (lambda a: a.pop("direction"), {}, "'direction' is missing"),
        (lambda a: a.update(gain=a["gain"][0]), {}, r"\(drops, users, paths\)"),
        (lambda a: a.update(users_m=a["users_m"][:, :2]), {}, "users_m has shape"),
        (lambda a: a["gain"].__setitem__((1, 2, 0), np.nan), {}, r"gain\[1, 2, 0\]"),
        (lambda a: a.update(direction=2 * a["direction"]), {}, "unit vector"),
        (lambda a: a["users_m"].__setitem__((0, 1, 2), np.nan), {}, r"users_m\[0, 1\]"),
        (lambda a: a.update(frequency_hz=2.4), {}, "in Hz"),
        (lambda a: a.update(gain=np.array([[[{}]]])), {}, "pickle"),
        (lambda a: a.pop("gain_h"), {"array.polarization": "vertical"}, "gain_h is missing"),
        (lambda a: None, {"radio.frequency_ghz": 2.4}, "traced at 3.5 GHz"),
        (lambda a: None, {"array.position_m": [0, 0, 50]}, "traced from"),
    ],
)
def test_bad_paths(tmp_path, change, keys, message):
    arrays = oracle.path_arrays()
    change(arrays)
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(InputError, match=message):
        load_scenario({"paths": {"file": tmp_path / "a.npz"}}, keys)


@pytest.mark.parametrize("name", ["a.npz", "7.mat", "73.mat"])
def test_missing_and_truncated_paths_files(tmp_path, name):
    path, document = tmp_path / name, {"paths": {"file": tmp_path / name}}
    with pytest.raises(InputError, match="no such file"):
        load_scenario(document)
    if name == "a.npz":
        np.savez(path, **oracle.path_arrays())
    else:
        save_as_matlab_would(path, oracle.path_arrays(), 7 if name == "7.mat" else 7.3)
    whole = path.read_bytes()
    for length in (0, 1, 100, len(whole) // 2, len(whole) - 9):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match=name):
            load_scenario(document)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_oversized_input_is_refused_under_a_memory_cap(tmp_path):
    drops = 5_000_000
    shapes = {
        "gain": (drops, 8, 50),
        "direction": (drops, 8, 50, 3),
        "users_m": (drops, 8, 3),
        "array_m": (3,),
        "frequency_hz": (),
    }
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive:
        for name, shape in shapes.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.lib.format.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": shape})
    program = """
import resource, torchra, torchra.io
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**28, used + 2**28))
for document in ({"paths": {"file": "huge.npz"}}, {"random": {"drops": 10**9}}, {"array": {"shape": [10**5, 10**5]}}):
    try:
        torchra.load_scenario(document)
    except torchra.InputError as error:
        print(error)
"""
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout.count("over the limit") == 3
