"""A file's sample time and delays are read or asked about, and never dropped.

The Octave objects have the fields that Octave 7 and its control package save with -v7.
"""

import h5py
import numpy as np
import pytest
from scipy import io

from fixloop import InputError
from fixloop.spec.job import Job

LAG = {"a": 0.9, "b": 0.25, "c": 2.0, "d": 0.0}
PAIR = {"A": -np.eye(2), "B": np.eye(2), "C": np.eye(2)}


def load(folder, **keys):
    table = {"plant": {"file": "plant.mat", **keys}, "controller": {"structure": "pi"}}
    return Job.from_table(table, folder).plant


def saved(folder, variables, **keys):
    io.savemat(folder / "plant.mat", variables)
    return load(folder, **keys)


def instance(kind, **fields):
    record = np.array([[None] * 1], [(name, object) for name in fields])
    for name, value in fields.items():
        record[name][0, 0] = value
    return io.matlab.MatlabObject(record, kind)


def cell(value):
    box = np.empty((1, 1), object)
    box[0, 0] = value
    return box


def octave_ss(tsam):
    return instance("ss", **LAG, e=np.zeros((0, 0)), lti=instance("lti", tsam=tsam, name="lag"))


def octave_tf(tsam):
    num, den = (cell(instance("tfpoly", poly=np.array(x))) for x in ([0.5], [1.0, -0.9]))
    return instance("tf", num=num, den=den, tfvar="z", inv=0, lti=instance("lti", tsam=tsam))


DISCRETE = {
    "ss": {"sys": octave_ss(0.02)},
    "tf": {"sys": octave_tf(0.02)},
    "struct": {"sys": LAG | {"tsam": 0.02}},
    "another spelling": {"sys": LAG | {"Sample_Time": 0.02}},
    "deep in structs": {"rig": {"axis": {"sys": cell(octave_tf(0.02))}}},
    "beside another time": {"sys": octave_ss(0.02), "Ts": 0.5},
}


@pytest.mark.parametrize("name", DISCRETE)
def test_a_model_keeps_its_sample_time(tmp_path, name):
    plant = saved(tmp_path, DISCRETE[name])
    assert plant.period == 0.02
    assert (plant.A.item(), (plant.C @ plant.B).item()) == pytest.approx((0.9, 0.5))


def test_loose_matrices_have_the_timing_of_the_model_that_they_came_from(tmp_path):
    loose = {"A": 0.97, "B": 0.2, "C": 1.0}
    model = {"a": 0.97, "b": 0.2, "c": 1.0, "tsam": 0.004}
    assert saved(tmp_path, loose | {"sampled": model}).period == 0.004
    assert saved(tmp_path, loose | {"A": -7.0, "sampled": model}).period is None


def test_a_continuous_model_stays_so(tmp_path):
    assert saved(tmp_path, {"sys": octave_tf(0.0)}).period is None


@pytest.mark.parametrize("tsam", [-1.0, -2.0, np.zeros((0, 0))])
def test_an_unspecified_sample_time_is_asked_for(tmp_path, tsam):
    with pytest.raises(InputError, match="period is unspecified"):
        saved(tmp_path, {"sys": octave_ss(tsam)})
    assert load(tmp_path, period=0.1).period == 0.1


def test_a_discrete_model_cannot_be_called_continuous(tmp_path):
    with pytest.raises(InputError, match="period is unspecified"):
        saved(tmp_path, {"sys": octave_ss(-1.0)}, period=0)


@pytest.mark.parametrize(
    "variables",
    [LAG | {"tsam": 0.02}, LAG | {"TS": -1}, {"sys": LAG, "Ts": 0.02}, {"x": {"y": LAG, "dt": 1}}],
)
def test_a_sample_time_near_the_plant_is_a_question(tmp_path, variables):
    with pytest.raises(InputError, match="does not tell if the model is discrete"):
        saved(tmp_path, variables)
    assert (load(tmp_path, period=0.02).period, load(tmp_path, period=0).period) == (0.02, None)


def test_the_variables_of_the_advised_export_keep_the_delay(tmp_path):
    exported = {"period": 0.0, "dead_time": np.full((2, 2), 0.3), "InternalDelay": np.zeros((0, 1))}
    assert saved(tmp_path, PAIR | exported).dead_time == 0.3
    assert load(tmp_path, dead_time=0.0).dead_time == 0


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"sys": LAG | {"Ts": 0.1, "tsam": 0.2}}, "several sample times"),
        ({"sys": LAG | {"Ts": 0.1, "InputDelay": 2, "IODelay": 3}}, r"dead_time = 0\.5\."),
        (LAG | {"OutputDelay": 0.25}, r"dead_time = 0\.25\."),
        ({"sys": octave_ss(0.0), "delay": 0.1}, "has a delay, in delay = 0.1"),
        (LAG | {"dead_time": 0.1, "InternalDelay": 0.2}, "delay inside it.*pade"),
        (PAIR | {"dead_time": [0.1, 0.2]}, "differs between its channels"),
        (LAG | {"dead_time": -2.0}, "no length of time"),
    ],
)
def test_timing_that_cannot_be_taken_as_it_stands_is_named(tmp_path, variables, message):
    with pytest.raises(InputError, match=message):
        saved(tmp_path, variables)


def test_octaves_own_formats_get_the_option_that_is_read(tmp_path):
    (tmp_path / "plant.mat").write_text("# name: a\n# type: scalar\n0.9\n" * 9)
    with pytest.raises(InputError, match="save -v7"):
        load(tmp_path)
    with h5py.File(tmp_path / "plant.mat", "w") as file:
        file["a/type"], file["a/value"] = np.bytes_("scalar"), 0.9
    with pytest.raises(InputError, match="save -v7"):
        load(tmp_path)
