"""Plants from MATLAB and NumPy files. The files are made here, in each format's own layout."""

import struct

import h5py
import numpy as np
import pytest
from scipy import io, sparse

from fixloop import InputError
from fixloop.spec.job import Job

A, B, C = np.array([[0, 1], [-2, -0.1]]), np.array([[0], [200]], np.uint8), np.array([[1.0, 0]])
PLAIN = {"A": A, "B": B, "C": C, "D": 0}


def load(folder, name="plant.mat", **keys):
    table = {"plant": {"file": name, **keys}, "controller": {"structure": "pi"}}
    return Job.from_table(table, folder).plant


def saved(folder, variables, **keys):
    io.savemat(folder / "plant.mat", variables)
    return load(folder, **keys)


def old_object(period, delay=0.0, **matrices):
    lti = {"Ts": period, "InputDelay": delay}
    fields = {"a": A, "b": B, "c": C, "d": 0, "e": np.zeros((0, 0)), "lti": lti} | matrices
    record = np.array([[tuple(fields.values())]], [(name, object) for name in fields])
    return io.matlab.MatlabObject(record, "ss")


def write_v73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["B"], file["C"], file["D"] = B.T, C.T, np.zeros(2, np.uint64)
        file["D"].attrs["MATLAB_empty"] = 1
        packed, group = sparse.csc_array(A), file.create_group("A")
        group["data"], group["ir"], group["jc"] = packed.data, packed.indices, packed.indptr
        group.attrs["MATLAB_sparse"] = np.uint64(2)
        for name, kind in {"A": "double", "B": "uint8", "C": "double", "D": "double"}.items():
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


WRITERS = {
    "v4.mat": lambda path: io.savemat(path, PLAIN, format="4"),
    "v7 é.mat": lambda path: io.savemat(
        path, PLAIN | {"A": sparse.csc_matrix(A)}, do_compression=True
    ),
    "v73.mat": write_v73,
    "struct.mat": lambda path: io.savemat(path, {"model": PLAIN, "note": "text"}),
    "object.mat": lambda path: io.savemat(path, {"sys": old_object(0.0)}),
    "flat.npz": lambda path: np.savez(path, A=A, B=B.ravel(), C=C.ravel()),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_doubles(tmp_path, name):
    WRITERS[name](tmp_path / name)
    plant = load(tmp_path, name)
    assert (plant.A == A).all() and (plant.C == C).all() and plant.period is None
    assert (-plant.B).tolist() == [[0.0], [-200.0]]  # whole numbers were stored as uint8


def test_two_port_names_and_a_mapping(tmp_path):
    plant = saved(tmp_path, {"A": A, "B1": np.eye(2), "B2": B, "C1": 3 * C, "C2": C})
    assert (plant.B == B).all() and (plant.Bw == np.eye(2)).all() and (plant.Cz == 3 * C).all()
    plant = load(tmp_path, variables={"B": "B2", "C": "C1"})
    assert (plant.Bw == B).all() and (plant.C == 3 * C).all()
    with pytest.raises(InputError, match=r"variables\.B: there is no 'B3'.*B2"):
        load(tmp_path, variables={"B": "B3"})


def test_one_of_several_objects_must_be_named(tmp_path):
    with pytest.raises(InputError, match="several systems: motor, regulator"):
        saved(tmp_path, {"motor": old_object(0.01), "regulator": old_object(0.01, a=0 * A)})
    plant = load(tmp_path, system="motor")
    assert (plant.A == A).all() and plant.period == 0.01
    with pytest.raises(InputError, match=r"0\.02 s in the spec, and 0\.01 s in the file"):
        load(tmp_path, system="motor", period=0.02)


def test_a_loose_sample_time_is_questioned(tmp_path):
    with pytest.raises(InputError, match="does not tell if the model is discrete"):
        saved(tmp_path, PLAIN | {"Ts": 0.1})
    assert (load(tmp_path, period=0.1).period, load(tmp_path, period=0).period) == (0.1, None)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        (PLAIN | {"B2": B}, "both B and B2"),
        (PLAIN | {"A": A * 1j}, "A: it is complex"),
        (PLAIN | {"A": A * np.nan}, "A: it holds NaN"),
        (PLAIN | {"A": sparse.eye(10_000)}, "A: it is too large"),
        (PLAIN | {"E": 2 * np.eye(2)}, "descriptor"),
        ({"sys": old_object(-1.0)}, "period is unspecified"),
        ({"sys": old_object(0.0, delay=0.2)}, "has a delay"),
        ({"speed": C}, "no plant matrices. It holds speed"),
    ],
)
def test_what_cannot_be_read_rightly_is_named(tmp_path, variables, message):
    with pytest.raises(InputError, match=message) as error:
        saved(tmp_path, variables)
    assert error.value.file == tmp_path / "plant.mat"


def test_a_new_style_object_gets_the_line_that_saves_it(tmp_path):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    io.savemat(tmp_path / "plant.mat", {"x": np.ones((6, 1), np.uint32)})
    plain = (tmp_path / "plant.mat").read_bytes()
    names = b"".join(element(1, text) for text in (b"motor", b"MCOS", b"ss"))
    opaque = element(14, element(6, struct.pack("<II", 17, 0)) + names + plain[128:])
    (tmp_path / "plant.mat").write_bytes(plain[:128] + opaque)
    line = (
        r"dead_time = totaldelay\(motor\).* = ssdata\(motor\); save.*'dead_time', 'InternalDelay'"
    )
    with pytest.raises(InputError, match=line):
        load(tmp_path)


@pytest.mark.parametrize("seed", range(8))
def test_a_damaged_file_gives_a_plant_or_a_message(tmp_path, seed):
    rng, name = np.random.default_rng(seed), list(WRITERS)[seed % len(WRITERS)]
    WRITERS[name](tmp_path / name)
    data = np.frombuffer((tmp_path / name).read_bytes(), np.uint8).copy()
    data[rng.integers(len(data), size=12)] = rng.integers(256, size=12)
    (tmp_path / name).write_bytes(data.tobytes())
    try:
        assert load(tmp_path, name).A.shape == (2, 2)
    except InputError as error:
        assert error.remedy
