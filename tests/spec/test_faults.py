"""One run names every fault of a spec, each with its line."""

import re
import runpy
import tomllib
from pathlib import Path

import pytest

from fixloop import InputError, build, design, run
from fixloop.design.registry import METHODS
from fixloop.files.text import blamed_on
from fixloop.spec.job import Job
from support.commands import fixloop
from support.specs import EXAMPLES, speed_pi, table

FAULTY = """\
name = "speed"
[plant]
num = [1.0, 2.0, 3.0]
den = [1.0, 0.1]
[controller]
structure = "pi"
detla = 0.1
Q = 3.0
setpoint_weight = 2
[region]
decay = "fast"
[sampling]
rat = 2000.0
[signals]
measurements = [{ name = "speed", range = 200.0 }]
actuators = [
  { name = "torque", limit = 20.0 },  # a comment with [brackets] and "quotes
  { name = "int", limit = 1.0 },
]
[[scenario]]
name = "first"
duration = 1.0
[[scenario]]
name = '''second'''
"""


def faults(path):
    with pytest.raises(InputError) as caught:
        design(path)
    return [(x.line, x.key) for x in (caught.value, *caught.value.others)]


def saved(tmp_path, text):
    (path := tmp_path / "spec.toml").write_text(text, encoding="utf-8")
    return path


def test_faults_of_every_kind_come_together_in_the_order_of_their_lines(tmp_path):
    assert faults(saved(tmp_path, FAULTY)) == [
        (3, "plant.num"),
        (7, "controller.detla"),
        (8, "controller.Q"),
        (9, "controller.setpoint_weight"),
        (11, "region.decay"),
        (13, "sampling.rat"),  # and not also the rate that it leaves missing
        (18, "signals.actuators[1].name"),
        (23, "scenario[1].duration"),
    ]


def test_the_command_gives_a_line_to_each(tmp_path):
    path = saved(tmp_path, FAULTY)
    outcome = fixloop("build", path, "-o", tmp_path / "out")
    assert outcome.exit_code == 2 and len(outcome.stderr.splitlines()) == 8
    assert f"{path}: line 7: controller.detla: there is no such key. The nearest is delta." in (
        outcome.stderr
    )


def test_a_bad_formula_hides_no_other_fault_and_makes_up_none(tmp_path):
    text = '[plant]\nnum = ["k"]\nden = ["j", "k"]\n[uncertainty]\nk = [1, 2]\n[controller]\n'
    found = faults(saved(tmp_path, text + 'structure = "PI"\n'))
    assert found == [(3, "plant.den"), (7, "controller.structure")]


def test_a_drive_has_all_its_faults_named(tmp_path):
    text = (EXAMPLES / "induction-drive.toml").read_text(encoding="utf-8")
    text = text.replace("pole_pairs", "polepairs").replace("bus_range =", "bus_range = -1 #")
    outcome = fixloop("build", saved(tmp_path, text), "-o", tmp_path / "out")
    for line, key in zip(outcome.stderr.splitlines(), ("polepairs", "bus_range"), strict=True):
        number = text[: text.index(f"\n{key}")].count("\n") + 2
        assert f"line {number}: " in line and key in line


def test_a_fault_that_a_method_finds_has_its_line(tmp_path):
    text = '[plant]\nA = 1\nB = 1\n[controller]\nstructure = "state-feedback"\n'
    assert faults(saved(tmp_path, text + "poles = [[1, 0]]")) == [(6, "controller.poles")]


def test_a_section_given_by_keyword_is_not_looked_for_in_the_file():
    with pytest.raises(InputError, match=r"region\.decay") as caught:
        build(EXAMPLES / "speed-pi.toml", region={"decay": -1.0})
    assert caught.value.line is None


def test_a_key_like_no_other_gets_no_long_list():
    with pytest.raises(InputError, match="no such key") as caught:
        Job.from_table(table() | {"controller": {"structure": "pi", "xyzzy": 1}})
    assert caught.value.remedy.count(",") < 3


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("[region]\ndecay", "[regoin]\ndecy", ["The nearest is region", "The nearest is decay"]),
        ("[sampling]\nrate", "rate = 1.0\n[sampling]\n#", ["Move it to [sampling]"]),
        ("[region]", "Td = 1\n[region]", ["Remove it, or see the reference"]),
        ("[plant]", "detla = 0.1\n[plant]", ["The nearest is controller.delta"]),
        ("[region]", "[scenario]\n[region]", ["Head each of these tables [[scenario]]"]),
        ("[region]", "[uncertainty]\nk.rang = [1, 2]\n[region]", ["The nearest is range"]),
    ],
)
def test_each_mistake_gets_one_useful_remedy(tmp_path, old, new, expected):
    text = (EXAMPLES / "speed-pi.toml").read_text(encoding="utf-8")
    assert old in text
    with pytest.raises(InputError) as caught:
        design(saved(tmp_path, text.replace(old, new, 1)))
    assert [x.remedy for x in (caught.value, *caught.value.others)] == expected


def test_a_drive_is_told_from_a_loop_even_with_a_stray_key():
    drive = table(EXAMPLES / "induction-drive.toml")
    with pytest.raises(InputError, match="spec of a whole drive"):
        Job.from_table(drive)
    with pytest.raises(InputError) as caught:
        design(drive | {"controller": {"structure": "pi"}, "speed_loop": {"decay": 5.0}})
    remedies = {x.key: x.remedy for x in (caught.value, *caught.value.others)}
    assert remedies["speed_loop.decay"] == "Move it to [speed_loop.region]"
    assert {key.split(".")[0] for key in remedies} == {"controller", "speed_loop"}


def test_a_run_names_every_unknown_signal_with_its_line(tmp_path):
    text = (EXAMPLES / "speed-pi.toml").read_text(encoding="utf-8")
    scenario = ["[[scenario]]", "duration = 1.0", "reference.sped = []", "vary.gian = 2.0"]
    lines = [*text.splitlines(), *scenario, 'name = "a"', *scenario[:3], 'name = "b"']
    outcome = fixloop("run", saved(tmp_path, "\n".join(lines)), "-o", tmp_path / "out")
    wrong = [k for k, line in enumerate(lines, 1) if "sped" in line or "gian" in line]
    assert [int(x) for x in re.findall(r"line (\d+): scenario", outcome.stderr)] == wrong


def test_run_says_what_it_takes():
    with pytest.raises(InputError, match="what `build` returns"):
        run("spec.toml")
    with pytest.raises(InputError, match="Give a list"):
        run(speed_pi(), scenarios="step")


@pytest.mark.parametrize("method", METHODS, ids=lambda x: f"{x.structure}-{x.objective}")
def test_any_method_takes_the_keys_of_others_at_their_defaults(method):
    defaults = {"integral": False, "observer": False, "thorough": False, "setpoint_weight": 1}
    named = {"structure": method.structure, "objective": method.objective}
    job = Job.from_table(table() | {"controller": named | defaults})
    assert type(job.options) is method.options


def keys_of(value, path=""):
    items = value.items() if isinstance(value, dict) else ()
    for key, item in items:
        yield (place := f"{path}.{key}".lstrip(".")), key
        yield from keys_of(item, place)
    for k, item in enumerate(value if isinstance(value, list) else ()):
        yield from keys_of(item, f"{path}[{k}]")


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda x: x.stem)
def test_each_key_of_each_example_is_on_the_line_that_is_given(path):
    text = path.read_text(encoding="utf-8")
    for place, key in keys_of(tomllib.loads(text)):
        with pytest.raises(InputError) as caught, blamed_on(path):
            raise InputError(place, "planted", "None")
        assert key in text.splitlines()[caught.value.line - 1].partition("#")[0], place


def test_the_manuals_reference_is_what_the_schema_gives():
    script = runpy.run_path(str(Path(__file__).parents[2] / "docs" / "reference" / "keys.py"))
    assert script["PAGE"].read_text(encoding="utf-8") == script["page"]()
